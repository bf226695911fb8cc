//! The library allocates nothing for an operation.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use mbcf_lab::Link;
use mbcf_match::{Buffer, Endpoint, Envelope, Pattern};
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

/// A lane's own thread may take a frame while this one has no core, so here too one clean run is proof.
#[test]
fn short_messages_between_lanes_allocate_nothing_and_skip_the_fifo() {
    let cluster = Cluster::start(config(Link::Ethernet));
    let pair = cluster.pair(Path::NETWORK[1]);
    let mut ends = [&pair.sender, &pair.target].map(|task| Endpoint::open(task).unwrap());
    let mut buffer = Buffer::from(vec![0; 8]);
    let mut is_clean = || {
        let before = (ALLOCATIONS.get(), ends[0].counters().consumed_records);
        for word in 0..10_u64 {
            let [from, to] = &mut ends;
            to.receive(Pattern::tag(word), std::mem::take(&mut buffer), ());
            to.progress();
            let bytes = word.to_le_bytes();
            (from.try_send(to.address(), Envelope::tag(word), &bytes)).unwrap();
            from.progress();
            buffer = to.wait(HANG).unwrap().buffer;
            ends.reverse();
        }
        (ALLOCATIONS.get(), ends[0].counters().consumed_records) == (before.0, before.1 + 5)
    };
    assert!((0..100).any(|_| is_clean()));
    assert_eq!(buffer.into_vec(), 9_u64.to_le_bytes());
}
