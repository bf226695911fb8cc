//! A task's slots, or its staging buffers of one size, and how its peers share them.
//!
//! An operation holds its slot and buffer until it ends, which takes the peer timeout if the peer is
//! silent, and for ever if it is a stopped lane. So the last items of a pool are a *reserve*, of which
//! each peer can borrow only a few. Nothing is counted by peer until the reserve is reached.

use mbcf_proto::layout::Descriptor;

/// An item that has been taken from a pool.
#[derive(Clone, Copy, Debug)]
pub(super) struct Lease<T> {
    pub item: T,
    /// Whether it came from the reserve.
    pub is_loan: bool,
}

#[derive(Debug)]
struct Loan<T> {
    node: u32,
    task: u32,
    item: T,
}

#[derive(Debug)]
pub(super) struct Pool<T> {
    /// The item that was freed last is used next, while it is still in the cache.
    free: Vec<T>,
    reserve: usize,
    loans: Vec<Loan<T>>,
}

impl<T: Copy + PartialEq> Pool<T> {
    pub fn new(items: impl DoubleEndedIterator<Item = T>, reserve: usize) -> Self {
        Self {
            free: items.rev().collect(),
            reserve,
            loans: Vec::with_capacity(reserve),
        }
    }

    /// How many items are not in use.
    #[inline]
    pub fn free(&self) -> usize {
        self.free.len()
    }

    /// The item that an operation would get, if its target may have one. [`Pool::take`] takes it.
    #[inline]
    pub fn offer(&self, operation: &Descriptor) -> Option<Lease<T>> {
        let is_loan = self.free.len() <= self.reserve;
        if is_loan && !self.may_borrow(operation) {
            return None;
        }
        let item = *self.free.last()?;
        Some(Lease { item, is_loan })
    }

    /// Takes the item that has just been offered.
    #[inline]
    pub fn take(&mut self, Lease { item, is_loan }: Lease<T>, operation: &Descriptor) {
        self.free.pop();
        if is_loan {
            let (node, task) = (operation.node, operation.task);
            self.loans.push(Loan { node, task, item });
        }
    }

    #[inline]
    pub fn give(&mut self, lease: Lease<T>) {
        self.free.push(lease.item);
        if lease.is_loan {
            self.repay(lease.item);
        }
    }

    /// A task may have an eighth of the reserve while half of that is free, and one item after that.
    /// The tasks of one node may have three quarters, since a node takes all of them with it.
    #[cold]
    fn may_borrow(&self, operation: &Descriptor) -> bool {
        let (mut of_node, mut of_task) = (0, 0);
        for loan in self.loans.iter().filter(|loan| loan.node == operation.node) {
            of_node += 1;
            of_task += usize::from(loan.task == operation.task);
        }
        let is_plentiful = self.free.len() > self.reserve / 2;
        let allowance = if is_plentiful { self.reserve / 8 } else { 1 };
        of_task < allowance && of_node < self.reserve * 3 / 4
    }

    #[cold]
    fn repay(&mut self, item: T) {
        if let Some(at) = self.loans.iter().position(|loan| loan.item == item) {
            self.loans.swap_remove(at);
        }
    }
}

#[cfg(test)]
mod tests {
    use zerocopy::FromZeros;

    use super::*;

    /// Takes all that a peer may have.
    fn drain(pool: &mut Pool<u32>, node: u32, task: u32) -> Vec<Lease<u32>> {
        let operation = Descriptor {
            node,
            task,
            ..Descriptor::new_zeroed()
        };
        let take = || {
            let lease = pool.offer(&operation)?;
            pool.take(lease, &operation);
            Some(lease)
        };
        std::iter::from_fn(take).collect()
    }

    #[test]
    fn silent_peers_get_less_and_less_and_all_comes_back() {
        let mut pool = Pool::new(0..32, 16);
        for _ in 0..2 {
            let held: Vec<_> = (0..13).map(|node| drain(&mut pool, node, 1)).collect();
            let counts: Vec<_> = held.iter().map(Vec::len).collect();
            assert_eq!(counts, [18, 2, 2, 2, 1, 1, 1, 1, 1, 1, 1, 1, 0]);
            held.concat().into_iter().for_each(|lease| pool.give(lease));
            assert_eq!((pool.free(), pool.loans.len()), (32, 0));
        }
    }

    #[test]
    fn any_number_of_tasks_of_one_node_leave_room_for_another() {
        let mut pool = Pool::new(0..32, 16);
        let held = (0..1000).map(|task| drain(&mut pool, 2, task).len());
        assert_eq!(held.sum::<usize>(), 28);
        assert_eq!(drain(&mut pool, 3, 0).len(), 1);
    }
}
