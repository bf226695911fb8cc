//! Where a sealer keeps the secrets, so that they need be in no core file.
//!
//! They rest in one block, which the owner can have left out of dumps. Whatever reads them leaves
//! copies on its stack, so that is erased afterwards.

use std::hint::black_box;

use mbcf_shm::Block;

use super::Keyring;

/// Several times the stack that deriving a key takes, even in a debug build.
const DERIVING: usize = 8 << 10;

/// Runs `act`, and then overwrites the `BYTES` of stack below the caller, where its frames were.
pub fn erasing_stack<const BYTES: usize, T>(act: impl FnOnce() -> T) -> T {
    #[inline(never)]
    fn apart<T>(act: impl FnOnce() -> T) -> T {
        act()
    }
    #[inline(never)]
    fn erase<const BYTES: usize>() {
        black_box(&mut [0_u8; BYTES]);
    }
    let outcome = apart(act);
    erase::<BYTES>();
    outcome
}

pub(super) struct Store(Block);

impl Store {
    pub fn new() -> Self {
        Self(Block::zeroed(size_of::<Keyring>()))
    }

    pub fn set(&self, keyring: &Keyring) {
        let stored = self.0.span().put(0, keyring);
        stored.expect("the block has room for a keyring");
    }

    fn keyring(&self) -> Keyring {
        self.0.span().source().value(0).unwrap_or_default()
    }

    /// Moves the secrets to `block`, and leaves no copy behind but on the stack.
    pub fn move_to(&mut self, block: Block) {
        let old = std::mem::replace(self, Self(block));
        self.set(&old.keyring());
        old.set(&Keyring::default());
        // The compiler would drop a write to memory that is about to be freed.
        black_box(&old);
    }

    /// Derives from the secret with this `index`. The keyring must have that many.
    pub fn derive(&self, index: usize, purpose: &str, context: &[u8]) -> [u8; 32] {
        erasing_stack::<DERIVING, _>(|| self.keyring().secrets()[index].derive(purpose, context))
    }
}
