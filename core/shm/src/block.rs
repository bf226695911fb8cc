//! Ownership of shared memory.

use std::any::Any;
use std::fmt;
use std::ptr::NonNull;
use std::sync::Arc;

use crate::Span;

/// Shared memory that lives until its last clone is dropped.
#[derive(Clone)]
pub struct Block {
    start: NonNull<u8>,
    len: usize,
    /// `None` if the memory is borrowed.
    owner: Option<Arc<dyn Any + Send + Sync>>,
}

// SAFETY: the memory is reached only through `Span`, which expects concurrent writers, and the
// owner is `Send + Sync`.
unsafe impl Send for Block {}
// SAFETY: as for `Send`.
unsafe impl Sync for Block {}

impl Block {
    /// Wraps memory that `owner` keeps alive.
    ///
    /// # Safety
    ///
    /// `len` initialised bytes at `start` must stay readable and writable until `owner` is
    /// dropped, and no Rust reference to them, other than to atomics, may be used meanwhile.
    pub unsafe fn from_raw(start: NonNull<u8>, len: usize, owner: impl Any + Send + Sync) -> Self {
        let owner = Some(Arc::new(owner) as _);
        Self { start, len, owner }
    }

    /// Wraps somebody else's memory, which may be read-only. It allocates nothing.
    ///
    /// # Safety
    ///
    /// Until the last clone is dropped, `len` bytes at `start` must stay readable, and the caller
    /// must see to it that only those that are writable are written through the block. No Rust
    /// reference to bytes that are written, other than to atomics, may be used meanwhile.
    #[inline]
    pub unsafe fn borrowed(start: NonNull<u8>, len: usize) -> Self {
        let owner = None;
        Self { start, len, owner }
    }

    /// Zeroed heap memory, aligned to 8 bytes.
    pub fn zeroed(len: usize) -> Self {
        let mut words = vec![0_u64; len.div_ceil(8)];
        let start = NonNull::new(words.as_mut_ptr()).unwrap_or(NonNull::dangling());
        // SAFETY: moving a vector leaves its heap in place, and nothing reads the vector again.
        unsafe { Self::from_raw(start.cast(), len, words) }
    }

    /// Shares a vector's bytes where they lie. [`Block::into_vec`] gives them back.
    pub fn from_vec(mut bytes: Vec<u8>) -> Self {
        let start = NonNull::new(bytes.as_mut_ptr()).unwrap_or(NonNull::dangling());
        // SAFETY: moving a vector leaves its heap in place, and nothing reads the vector again
        // until `into_vec` has proved that no other clone exists.
        unsafe { Self::from_raw(start, bytes.len(), bytes) }
    }

    /// The bytes as a vector: the original one if this is the last clone of a block made by
    /// [`Block::from_vec`], otherwise a copy.
    pub fn into_vec(mut self) -> Vec<u8> {
        let owner = self.owner.as_mut().and_then(Arc::get_mut);
        match owner.and_then(|owner| owner.downcast_mut::<Vec<u8>>()) {
            Some(bytes) => std::mem::take(bytes),
            None => self.span().source().to_vec(),
        }
    }

    /// The same memory, which is handed to `release` when the last clone of the result goes.
    pub fn on_release(self, release: impl FnOnce(Self) + Send + Sync + 'static) -> Self {
        struct Deferred<F: FnOnce(Block)>(Option<(Block, F)>);
        impl<F: FnOnce(Block)> Drop for Deferred<F> {
            fn drop(&mut self) {
                if let Some((block, release)) = self.0.take() {
                    release(block);
                }
            }
        }
        // SAFETY: the owner holds `self`, which keeps the memory alive.
        unsafe { Self::from_raw(self.start, self.len, Deferred(Some((self, release)))) }
    }

    /// A view of the whole block.
    #[inline]
    pub fn span(&self) -> Span<'_> {
        // SAFETY: its constructor's contract holds while `self` is borrowed.
        unsafe { Span::from_raw(self.start, self.len) }
    }
}

impl fmt::Debug for Block {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Block({} bytes)", self.len)
    }
}
