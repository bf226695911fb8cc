//! A FIFO and its links.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::time::Duration;

use mbcf_lane::now;
use mbcf_proto::Nanos;
use mbcf_user::{Fifo, Handle, Key, Record, Result, Sender, Task};
use rustc_hash::FxHashMap;
use zerocopy::TryFromBytes;

use crate::connection::{Connection, Context, WINDOW};
use crate::header::{Header, Kind};
use crate::{Buffer, Event, LinkId, MAX_BODY, Serial};

/// Four links can use all their credit at once. With more, the FIFO may refuse records.
const CAPACITY: usize = 4 * (WINDOW + 2 * MAX_BODY);

/// How often quiet links are looked at, and so how soon a peer's end can be noticed: a few
/// ticks are still immediate to a person.
const TICK: Nanos = Nanos::millis(250);

/// How long a mailbox that is dropped waits for its peers to make room for its last records:
/// a hundred attempts at the longest pause.
const WAIT_FOR_ROOM: Duration = Duration::from_secs(2);

/// How long it waits in all, unless told otherwise: the default of the daemon's peer timeout, after
/// which only operations on a stopped lane are left.
const LINGER: Duration = Duration::from_secs(10);

/// A FIFO in which records from any number of links arrive.
///
/// Its owner calls [`run_timers`](Self::run_timers), waits until [`has_news`](Self::has_news) or for the time that
/// `run_timers` gave, calls [`receive`](Self::receive) until that has nothing, and starts again.
pub struct Mailbox {
    fifo: Fifo,
    cx: Context,
    links: FxHashMap<LinkId, Connection>,
    /// The links that need tending.
    busy: Vec<LinkId>,
    /// Links that are over, each with the value of `taken` at which the FIFO cannot still hold a
    /// record that came before its end.
    over: VecDeque<(LinkId, u64)>,
    /// The bytes taken from the FIFO so far.
    taken: u64,
    /// How many of the task's operations had ended when the links were last tended. `None` if they
    /// need it whatever has ended since.
    tended: Option<u64>,
    next_tick: Nanos,
    linger: Duration,
}

impl Mailbox {
    /// Exports a FIFO of about 1 MiB.
    pub fn open(task: &Task) -> Result<Self> {
        let fifo = task.fifo(CAPACITY)?;
        // The size is left out, so that it equals what a peer puts together from a record.
        let address = Handle::new(task.node(), task.id(), task.key(), fifo.handle().addr(), 0);
        let cx = Context {
            task: task.clone(),
            address,
            spare: Vec::new(),
        };
        Ok(Self {
            fifo,
            cx,
            links: FxHashMap::default(),
            busy: Vec::new(),
            over: VecDeque::new(),
            taken: 0,
            tended: None,
            next_tick: now() + TICK,
            linger: LINGER,
        })
    }

    /// Its task.
    #[inline]
    pub fn task(&self) -> &Task {
        &self.cx.task
    }

    /// What a peer connects to. Like any handle, it holds the task's key.
    pub fn address(&self) -> Handle {
        self.cx.address
    }

    /// Has dropping it wait no longer than this for its last records, or 2 s if that is more.
    pub fn limit_linger(&mut self, limit: Duration) {
        self.linger = limit.clamp(WAIT_FOR_ROOM, LINGER);
    }

    /// Makes a link, which the peer learns of with its first record.
    pub fn connect(&mut self, peer: Handle) -> LinkId {
        let id = LinkId(mbcf_os::process::random_u64() << 1);
        self.links.insert(id, Connection::new(id, peer));
        id
    }

    /// Sends a record of `head` and then `rest`, now or when there is credit. There is no limit to
    /// what may wait, so the caller must have one. On a link that has gone it does nothing.
    ///
    /// # Panics
    ///
    /// If the two are longer than [`MAX_BODY`].
    #[inline]
    pub fn send(&mut self, id: LinkId, head: &[u8], rest: &[u8]) -> Serial {
        assert!(head.len() + rest.len() <= MAX_BODY);
        let Some(connection) = self.links.get_mut(&id) else {
            return Serial(u64::MAX);
        };
        let serial = connection.push(&mut self.cx, head, rest);
        connection.transmit(&self.cx);
        list(&mut self.busy, id, connection);
        serial
    }

    /// The bytes that have been sent on a link and that the peer is not known to have received.
    #[inline]
    pub fn backlog(&self, id: LinkId) -> usize {
        self.links.get(&id).map_or(0, Connection::backlog)
    }

    /// Whether a link has credit for another record. If not, news will come when it has.
    #[inline]
    pub fn has_room(&self, id: LinkId) -> bool {
        self.backlog(id) < WINDOW
    }

    /// Whether anything has come on a link since this was last asked. A peer that runs says
    /// something within two ticks of a record, or at once if it calls [`report`](Self::report).
    pub fn has_spoken(&mut self, id: LinkId) -> bool {
        let connection = self.links.get_mut(&id);
        connection.is_some_and(|connection| std::mem::take(&mut connection.has_spoken))
    }

    /// Tells a link's peer that we run.
    pub fn report(&mut self, id: LinkId) {
        if let Some(connection) = self.links.get_mut(&id) {
            connection.report();
            connection.transmit(&self.cx);
            list(&mut self.busy, id, connection);
        }
    }

    /// Gives a link up. The peer learns of that, and nothing more is received from it.
    pub fn reset(&mut self, id: LinkId) {
        if let Some(connection) = self.links.get_mut(&id) {
            connection.reset();
            list(&mut self.busy, id, connection);
            self.tended = None;
        }
    }

    /// Whether there is something to receive or to tend. It suits [`Task::wait_until`].
    #[inline]
    pub fn has_news(&mut self) -> bool {
        let first = self.fifo.arrived().map(|first| first.map(Record::keep));
        !matches!(first, Ok(None))
            || !self.over.is_empty()
            || (!self.busy.is_empty() && self.tended != Some(self.task().ended()))
    }

    /// Sends what has waited, notes what has failed, and probes quiet peers. Returns the time
    /// within which it must be called again.
    #[inline]
    pub fn run_timers(&mut self) -> Result<Duration> {
        let now = now();
        if now >= self.next_tick {
            self.tick(now);
        }
        if !self.busy.is_empty() {
            self.tended = Some(self.task().ended());
        }
        let (mut deadline, mut index) = (self.next_tick, 0);
        while let Some(&id) = self.busy.get(index) {
            if let Some(connection) = self.links.get_mut(&id) {
                connection.reap(now)?;
                connection.transmit(&self.cx);
                if connection.is_over() {
                    self.over.push_back((id, self.taken + CAPACITY as u64));
                } else if connection.is_busy() {
                    deadline = connection
                        .paused_until()
                        .map_or(deadline, |at| at.min(deadline));
                    index += 1;
                    continue;
                } else {
                    connection.listed = false;
                }
            }
            self.busy.swap_remove(index);
        }
        Ok((deadline - now).into())
    }

    #[cold]
    fn tick(&mut self, now: Nanos) {
        self.next_tick = now + TICK;
        for (id, connection) in &mut self.links {
            connection.tick();
            list(&mut self.busy, *id, connection);
        }
    }

    /// The next record or end of a link, if there is one. It does not poll the network.
    #[inline]
    pub fn receive<'b>(&mut self, buffer: &'b mut Buffer) -> Result<Option<Event<'b>>> {
        loop {
            let is_overdue = self.over.front().is_some_and(|(_, by)| self.taken >= *by);
            let record = if is_overdue {
                None
            } else {
                self.fifo.arrived()?
            };
            let read = record.map(|record| (record.sender(), record.read(0, &mut *buffer.0)));
            if let Some((sender, len)) = read {
                self.taken += len as u64;
                if let Some((id, peer)) = self.accept(sender, &buffer.0[..len]) {
                    let body = &buffer.0[size_of::<Header>()..len];
                    return Ok(Some(Event::Record(id, peer, body)));
                }
            } else if let Some((id, _)) = self.over.pop_front() {
                if let Some(connection) = self.links.remove(&id)
                    && let Some(end) = connection.end()
                {
                    return Ok(Some(Event::Ended(id, connection.peer, end)));
                }
            } else {
                return Ok(None);
            }
        }
    }

    /// Gives a record to its link, and names that if the record's body is to be received.
    #[inline]
    fn accept(&mut self, sender: Sender, record: &[u8]) -> Option<(LinkId, Handle)> {
        let (header, _) = Header::try_ref_from_prefix(record).ok()?;
        let id = LinkId(header.link.get());
        let connection = match self.links.entry(id) {
            Entry::Occupied(connection) => connection.into_mut(),
            Entry::Vacant(place) => place.insert(newcomer(id, sender, header)?),
        };
        if (connection.peer.node(), connection.peer.task()) != (sender.node, sender.task) {
            return None;
        }
        let is_next = connection.hear(&mut self.cx, header, record);
        // A link that has just ended may have no operation under way whose end would be news.
        if !is_next {
            self.tended = None;
        }
        connection.transmit(&self.cx);
        list(&mut self.busy, id, connection);
        is_next.then_some((id, connection.peer))
    }

    /// Runs until no link is left, or it has lingered long enough. What arrives meanwhile is dropped.
    fn close(&mut self) -> Result<()> {
        let (task, mut buffer) = (self.task().clone(), Buffer::default());
        // This fails in a forked child, which must leave its parent's links and lane alone.
        task.poll()?;
        let start = now();
        while !self.links.is_empty() {
            let waited = Duration::from(now() - start);
            for (id, connection) in &mut self.links {
                connection.close(waited < WAIT_FOR_ROOM);
                list(&mut self.busy, *id, connection);
            }
            let max_wait = self.run_timers()?;
            task.request_ack();
            let Some(left) = self.linger.checked_sub(waited) else {
                break;
            };
            task.wait_at_most(max_wait.min(left), || self.has_news())?;
            self.receive(&mut buffer)?;
        }
        Ok(())
    }
}

/// No fence hears of its operations, not even of those that outlast it.
impl Drop for Mailbox {
    fn drop(&mut self) {
        // It fails only if the task has ended, and then peers find that out for themselves.
        _ = self.close();
        self.links.values_mut().for_each(Connection::abandon);
    }
}

#[inline]
fn list(busy: &mut Vec<LinkId>, id: LinkId, connection: &mut Connection) {
    if !connection.listed && connection.is_busy() {
        connection.listed = true;
        busy.push(id);
    }
}

/// The link for a record that names none of ours: a new one, or one that only says that it has gone.
#[cold]
fn newcomer(id: LinkId, sender: Sender, header: &Header) -> Option<Connection> {
    let (key, fifo) = (Key(header.key.get()), header.fifo.get());
    let peer = Handle::new(sender.node, sender.task, key, fifo, 0);
    let mut connection = Connection::new(id, peer);
    match (header.kind, header.opening) {
        (Kind::Data, true) if header.serial == 0 && !id.is_ours() => {}
        (Kind::Data | Kind::Report, false) => connection.reset(),
        _ => return None,
    }
    Some(connection)
}
