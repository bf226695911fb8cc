//! Loom's atomics, with the ordering of one chosen line of the product weakened.

use real_std::cell::{Cell, RefCell};
use real_std::collections::BTreeSet;
use real_std::panic::Location;
pub use real_std::sync::atomic::Ordering;

/// A place in the source that asks for an ordering.
pub type Site = &'static Location<'static>;

// All of loom's threads run on the thread of their test.
thread_local! {
    /// The sites that have asked for more than `Relaxed`.
    pub static SITES: RefCell<BTreeSet<Site>> = const { RefCell::new(BTreeSet::new()) };
    pub static WEAKENED: Cell<Option<Site>> = const { Cell::new(None) };
}

#[track_caller]
fn granted(asked: Ordering, weaker: Ordering) -> Ordering {
    let site = Location::caller();
    if asked == Ordering::Relaxed {
        return asked;
    }
    SITES.with_borrow_mut(|sites| sites.insert(site));
    match WEAKENED.get() == Some(site) {
        true => weaker,
        false => asked,
    }
}

#[track_caller]
pub fn fence(order: Ordering) {
    loom::sync::atomic::fence(granted(order, Ordering::AcqRel));
}

macro_rules! atomic {
    ($name:ident($int:ty): $($change:ident),*) => {
        #[derive(Debug, Default)]
        pub struct $name(loom::sync::atomic::$name);

        impl $name {
            #[track_caller]
            pub fn load(&self, order: Ordering) -> $int {
                self.0.load(granted(order, Ordering::Relaxed))
            }

            #[track_caller]
            pub fn store(&self, value: $int, order: Ordering) {
                self.0.store(value, granted(order, Ordering::Relaxed));
            }

            #[track_caller]
            pub fn compare_exchange(
                &self,
                old: $int,
                new: $int,
                order: Ordering,
                on_failure: Ordering,
            ) -> Result<$int, $int> {
                let order = granted(order, Ordering::Relaxed);
                self.0.compare_exchange(old, new, order, on_failure)
            }

            $(
                #[track_caller]
                pub fn $change(&self, value: $int, order: Ordering) -> $int {
                    self.0.$change(value, granted(order, Ordering::Relaxed))
                }
            )*
        }
    };
}

atomic!(AtomicU32(u32): swap, fetch_add, fetch_and, fetch_or);
atomic!(AtomicU64(u64): swap, fetch_add, fetch_and, fetch_or);
