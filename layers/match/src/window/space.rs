//! Logical addresses for windows that peers name by virtual address.
//!
//! A key has no room for both a window's first address and its logical one. So each such window
//! gets a whole space of logical addresses, as large as a process's own, and lies in it where it
//! lies in the process. A wrong address then finds nothing there, and the engine refuses it.

use std::collections::VecDeque;
use std::sync::{LazyLock, Mutex};

use mbcf_proto::layout::REGION_ALIGN;
use mbcf_user::raw::lock;

/// Linux gives a process higher addresses only if it asks for them.
const SIZE: u64 = 1 << 48;

/// The spaces fill the upper half of the logical addresses, where the library chooses none.
const FIRST: u64 = 1 << 62;
const COUNT: u64 = FIRST / SIZE;

/// A space's number, and what is added to each address so that its window's region is aligned.
#[derive(Clone, Copy, Debug)]
pub(super) struct Mapping(pub u64);

impl Mapping {
    /// The logical address of `len` bytes at `address`, unless they would leave the space.
    pub fn addr(self, address: u64, len: u64) -> Option<u64> {
        let (number, shift) = (self.0 / REGION_ALIGN, self.0 % REGION_ALIGN);
        let start = address.checked_add(shift)?;
        (number < COUNT && start.checked_add(len)? <= SIZE).then(|| FIRST + number * SIZE + start)
    }
}

/// The spaces that have never been used come first, and then the one that has been free longest,
/// so that the key of a closed window names nothing for as long as can be.
static SPARE: LazyLock<Mutex<VecDeque<u16>>> =
    LazyLock::new(|| Mutex::new((0..COUNT as u16).collect()));

/// One of the process's spaces, until it is dropped.
#[derive(Debug)]
pub(super) struct Space(u16);

impl Space {
    /// Gives `None` if all are in use.
    pub fn take() -> Option<Self> {
        lock(&SPARE).pop_front().map(Self)
    }

    /// The mapping for a window that begins at `base`.
    pub fn mapping(&self, base: u64) -> Mapping {
        Mapping(u64::from(self.0) * REGION_ALIGN + base.wrapping_neg() % REGION_ALIGN)
    }
}

impl Drop for Space {
    fn drop(&mut self) {
        lock(&SPARE).push_back(self.0);
    }
}
