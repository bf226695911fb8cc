//! System calls that only note that they were made.
//!
//! No thread really sleeps. A model lets it end where it would, and then asks whether it would
//! have been woken. So the kernel orders nothing here, and cannot hide a missing fence.

use real_std::os::fd::{AsFd, BorrowedFd};
use real_std::sync::{Arc, Mutex};

/// All clones note the numbers that any of them has rung.
#[derive(Clone, Debug, Default)]
pub struct Doorbell(Arc<Mutex<Vec<u64>>>);

impl Doorbell {
    pub fn ring(&self, number: u64) {
        self.0.lock().unwrap().push(number);
    }

    pub fn clear(&self) {
        self.0.lock().unwrap().clear();
    }

    pub fn rung(&self) -> Vec<u64> {
        self.0.lock().unwrap().clone()
    }
}

impl AsFd for Doorbell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        unreachable!("no model polls")
    }
}

pub mod futex {
    use real_std::cell::Cell;

    use crate::sync::atomic::{AtomicU32, Ordering};

    thread_local! {
        /// The word's value at the last wake-up. Whoever sleeps on a lower one has been woken, or
        /// has found the word changed and not gone to sleep.
        pub static WOKEN_AT: Cell<u32> = const { Cell::new(0) };
    }

    pub fn wake_all(word: &AtomicU32) {
        let value = word.load(Ordering::Relaxed);
        WOKEN_AT.set(WOKEN_AT.get().max(value));
    }
}

pub mod socket {
    use super::Doorbell;

    #[derive(Clone, Default)]
    pub struct Connection(pub Doorbell);

    impl Connection {
        pub fn send(&self, _: &[u8], _: &[()]) -> Result<(), ()> {
            self.0.ring(0);
            Ok(())
        }
    }
}
