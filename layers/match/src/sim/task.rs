//! Tasks of a simulated cluster, with those calls of `mbcf_user` that the protocol makes.
//!
//! The port is kept by the library's own code. A call that would block lets the
//! cluster's time pass.

mod placed;

use std::cell::{Cell, RefCell};
use std::fmt;
use std::ops::{Bound, RangeBounds};
use std::rc::Rc;
use std::time::Duration;

use mbcf_engine::AddressSpace;
use mbcf_proto::Nanos;
use mbcf_shm::port::Port;
use mbcf_shm::wake::Events;
use mbcf_shm::{Block, Span};
use mbcf_sim::Cluster;
use mbcf_user::raw::{BarePort, Consumer, FailedInjection, Injection, Ticket};
use mbcf_user::{Error, Handle, PBox, Reply, Result, Rights, Slice};

/// Far longer than any operation takes, under the worst faults.
const FOR_EVER: Duration = Duration::from_secs(3600);

struct Attachment {
    cluster: Rc<RefCell<Cluster>>,
    index: usize,
    port: Port,
    operations: RefCell<BarePort>,
    next_addr: Cell<u64>,
}

#[derive(Clone)]
pub struct Task(Rc<Attachment>);

impl Task {
    /// Takes over the cluster's task at `index`, which is left with a port that nothing uses.
    pub fn adopt(cluster: &Rc<RefCell<Cluster>>, index: usize) -> Self {
        let port = std::mem::replace(&mut cluster.borrow_mut().tasks[index].port, Port::private());
        Self(Rc::new(Attachment {
            cluster: cluster.clone(),
            index,
            operations: BarePort::new(port.clone()).into(),
            port,
            next_addr: AddressSpace::ALIGN.into(),
        }))
    }

    pub fn index(&self) -> usize {
        self.0.index
    }

    pub fn is_alive(&self) -> bool {
        self.0.cluster.borrow().tasks[self.0.index].is_alive
    }

    pub fn is_direct(&self) -> bool {
        self.0.cluster.borrow().tasks[self.0.index].id.lane().0 != 0
    }

    pub fn poll(&self) -> Result<Nanos> {
        if !self.is_alive() {
            self.0.operations.borrow_mut().fail_all();
            return Err(Error::DaemonGone);
        }
        Ok(self.0.cluster.borrow().now)
    }

    /// Frames arrive as the cluster's time passes, so the world has the consumer.
    pub fn poll_handling(&self, _: Events, _: Consumer<'_>) -> Result<Nanos> {
        self.poll()
    }

    pub fn ended(&self) -> u64 {
        self.0.operations.borrow_mut().ended()
    }

    pub fn try_submit(&self, pbox: &PBox<'_>) -> Result<Option<Ticket>> {
        self.poll()?;
        self.0.operations.borrow_mut().try_submit(pbox)
    }

    pub fn try_gather(
        &self,
        pbox: &PBox<'_>,
        len: usize,
        fill: impl FnOnce(Span<'_>),
    ) -> Result<Option<Ticket>> {
        let data = Block::from_vec(vec![0; len]);
        fill(data.span());
        self.try_submit(&pbox.clone().data(data.into_vec()))
    }

    pub fn inject(&self, record: &Injection, fill: impl FnOnce(Span<'_>)) -> bool {
        if !(self.is_alive() && self.is_direct()) {
            return false;
        }
        let mut cluster = self.0.cluster.borrow_mut();
        cluster.ring(self.0.index);
        let now = cluster.now;
        cluster.engine(self.0.index).inject(now, record, fill)
    }

    pub fn with_failed_injections<T>(
        &self,
        act: impl FnOnce(&mut Vec<FailedInjection>) -> T,
    ) -> Option<T> {
        self.poll().ok()?;
        let mut cluster = self.0.cluster.borrow_mut();
        cluster.engine(self.0.index).failed_injections().map(act)
    }

    pub fn redeem(&self, ticket: &mut Option<Ticket>) -> Option<Result<Reply>> {
        self.0.operations.borrow_mut().redeem(ticket)
    }

    pub fn abandon(&self, ticket: Ticket) {
        self.0.operations.borrow_mut().abandon(ticket);
    }

    pub fn flush(&self) -> Result<()> {
        self.poll()?;
        if self.0.port.resting().must_ring() {
            self.0.cluster.borrow_mut().ring(self.0.index);
        }
        Ok(())
    }

    pub fn announce(&self, _bytes: u64) {
        _ = self.flush();
    }

    pub fn request_ack(&self) {
        self.0.port.request_ack();
        _ = self.flush();
    }

    pub fn wait_until(&self, timeout: Duration, mut condition: impl FnMut() -> bool) -> Result<()> {
        let end = self.poll()? + Nanos::from(timeout);
        while !condition() {
            if !self.0.cluster.borrow_mut().step(end) {
                return Err(Error::TimedOut);
            }
        }
        Ok(())
    }

    pub fn export_with(&self, len: usize, rights: Rights) -> Result<Region> {
        self.export(Block::zeroed(len), rights)
    }

    pub fn expose_block(&self, block: Block, rights: Rights) -> Result<Region> {
        assert!(self.is_direct(), "only a lane exports memory in place");
        self.export(block, rights)
    }

    fn export(&self, block: Block, rights: Rights) -> Result<Region> {
        self.poll()?;
        let reach = block.span().len().next_power_of_two() as u64;
        let addr = self.0.next_addr.get();
        self.0.next_addr.set(addr + reach.max(AddressSpace::ALIGN));
        let mut cluster = self.0.cluster.borrow_mut();
        let inserted = cluster
            .space(self.0.index)
            .insert(addr, block.clone(), rights);
        inserted.map_err(|error| Error::Invalid(error.to_string()))?;
        let task = self.clone();
        Ok(Region(Rc::new(Exported { task, addr, block })))
    }
}

struct Exported {
    task: Task,
    addr: u64,
    block: Block,
}

#[derive(Clone)]
pub struct Region(Rc<Exported>);

impl Region {
    pub fn handle(&self) -> Handle {
        let own = &self.0.task.0;
        let task = &own.cluster.borrow().tasks[own.index];
        Handle::new(task.node, task.id, task.key, self.addr(), 0)
    }

    pub fn addr(&self) -> u64 {
        self.0.addr
    }

    pub fn len(&self) -> usize {
        self.0.block.span().len()
    }

    pub fn span(&self, offset: usize, len: usize) -> Span<'_> {
        self.0.block.span().get(offset, len).unwrap()
    }

    pub fn slice(&self, range: impl RangeBounds<usize>) -> Slice {
        let (start, end) = match (range.start_bound(), range.end_bound()) {
            (Bound::Included(start), Bound::Excluded(end)) => (*start, *end),
            (Bound::Unbounded, Bound::Unbounded) => (0, self.len()),
            _ => panic!("the protocol gives both bounds or neither"),
        };
        let len = self.span(start, end - start).len();
        let operations = self.0.task.0.operations.borrow();
        operations.slice(self.addr() + start as u64, len)
    }
}

impl fmt::Debug for Region {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Region({} bytes at {:#x})", self.len(), self.addr())
    }
}

impl Drop for Exported {
    fn drop(&mut self) {
        if std::thread::panicking() || !self.task.is_alive() {
            return;
        }
        let (own, len) = (&self.task.0, self.block.span().len() as u64);
        let is_unused = || {
            !own.operations
                .borrow_mut()
                .uses(&(self.addr..self.addr + len))
        };
        self.task.wait_until(FOR_EVER, is_unused).unwrap();
        let mut cluster = own.cluster.borrow_mut();
        cluster.space(own.index).remove(self.addr).unwrap();
    }
}
