//! The library allocates nothing for an operation.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use mbcf_user::PBox;

use crate::support::*;

thread_local! {
    static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: the system's allocator does the work, and counting allocates nothing.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(memory, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// A lane's pools grow to their peak now and then, so one clean run of many operations is proof.
#[test]
fn operations_allocate_nothing() {
    on_every_path(|Pair { sender, target, .. }| {
        let (region, own) = (target.export(8192).unwrap(), sender.export(8192).unwrap());
        let mut fifo = target.fifo(4096).unwrap();
        let (remote, mut buffer) = (region.handle(), [0; 5000]);
        let mut run = || {
            let before = ALLOCATIONS.get();
            for _ in 0..10 {
                sender.write(remote, &buffer).unwrap();
                sender.write_flag(remote, 1u64, remote.at(8), 1).unwrap();
                sender.read(remote, &mut buffer).unwrap();
                sender.fetch_add(remote, 1).unwrap();
                let swap = sender.start(&PBox::swap(remote, 1u64)).unwrap();
                let read = PBox::read_into(remote, own.slice(..));
                sender.post_chain(&[PBox::add(remote, 1u32), read]).unwrap();
                sender.post(&PBox::write(remote, own.slice(..))).unwrap();
                swap.wait().unwrap();
                sender.fence().unwrap();
                sender.send(fifo.handle(), &buffer[..100]).unwrap();
                assert_eq!(fifo.recv().unwrap().read(0, &mut buffer), 100);
            }
            ALLOCATIONS.get() - before
        };
        assert!((0..20).any(|_| run() == 0));
    });
    let before = ALLOCATIONS.get();
    std::hint::black_box(Box::new(1));
    assert_eq!(ALLOCATIONS.get(), before + 1, "the counter works");
}
