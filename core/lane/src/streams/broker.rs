//! The thread that makes and accepts the connections of a node's engines.
//!
//! Anybody may connect to the port. Only a connection that shows a cookie which an engine waits for
//! goes any further, and the others never come near a thread that moves frames.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use mbcf_engine::Nanos;
use mbcf_os::channel::{Receiver, Sender, channel};
use mbcf_os::link::tcp::Stream;
use mbcf_os::poll::Poller;
use mbcf_os::process::{block_signals_on_this_thread, random_u64};
use mbcf_os::socket::{Connection, take_descriptors};
use mbcf_proto::Lane;
use mbcf_proto::stream::{Cookie, MAGIC, Obstacle};

use super::listeners::{Listeners, StreamLink, obstacle};
use super::message::Message;
use crate::now;

/// How long a connection or a cookie is waited for: a little longer than the engine waits.
const TIMEOUT: Nanos = Nanos::millis(3000);

/// The most connections that are being made, and the most that have yet to show a cookie. A new one
/// of those takes the place of the oldest.
const MAX_PENDING: usize = 128;

/// The most cookies that are waited for: as many as all of a node's engines can want.
const MAX_COOKIES: usize = 64 * 256;

/// After this many strangers the thread rests for this long, so that a flood of them gets about a
/// twentieth of a core.
const STRANGERS: (u32, Duration) = (64, Duration::from_millis(10));

/// The magic and the cookie.
const HELLO: usize = MAGIC.len() + size_of::<Cookie>();

/// What a descriptor stands for, in the low two bits of its token.
const CHANGES: u64 = 0;
const LISTENER: u64 = 1;
const ENGINE: u64 = 2;
const PENDING: u64 = 3;

fn token(kind: u64, number: u64) -> u64 {
    number << 2 | kind
}

/// A lane, and its engine's connection unless that has gone.
type Change = (Lane, Option<Connection>);

/// A handle on the thread, which lasts as long as the process.
pub struct Broker(Sender<Change>);

impl Broker {
    /// Starts to listen on `port`. Also returns what keeps it from that on the first rail, if
    /// anything does. It tries again whenever a stream is wanted.
    pub fn start(link: StreamLink, port: u16) -> io::Result<(Self, Option<Obstacle>)> {
        let (sender, changes) = channel()?;
        let mut state = State {
            poller: Poller::new()?,
            listeners: Listeners::new(link, port),
            engines: BTreeMap::new(),
            cookies: HashMap::new(),
            connecting: BTreeMap::new(),
            greeting: BTreeMap::new(),
            last_pending: 0,
            strangers: 0,
        };
        state.poller.add(&changes, CHANGES)?;
        let rails = (0..state.listeners.rails()).rev();
        let obstacle = rails.map(|rail| state.offer(rail).err()).last().flatten();
        let thread = std::thread::Builder::new().name("mbcfd-streams".into());
        thread.spawn(move || state.run(&changes))?;
        Ok((Self(sender), obstacle))
    }

    /// Serves a lane's engine in place of any earlier one. Returns that engine's end.
    pub fn admit(&self, lane: Lane) -> io::Result<Connection> {
        let (ours, theirs) = Connection::pair()?;
        take_descriptors(&ours, false);
        self.0.send((lane, Some(ours)));
        Ok(theirs)
    }

    /// Serves a lane's engine no longer.
    pub fn dismiss(&self, lane: Lane) {
        self.0.send((lane, None));
    }
}

/// Names a stream among those of all engines.
type Owner = (Lane, u64);

/// A connection that is being made.
struct Connecting {
    stream: Stream,
    owner: Owner,
    cookie: Cookie,
    ends_at: Nanos,
}

/// One that has been accepted, and has yet to show a cookie.
struct Greeting {
    stream: Stream,
    hello: [u8; HELLO],
    len: usize,
    ends_at: Nanos,
}

struct State {
    poller: Poller,
    listeners: Listeners,
    engines: BTreeMap<Lane, Connection>,
    /// Hashed under a random key, so that how long a look-up takes tells nothing of a cookie.
    cookies: HashMap<Cookie, (Owner, Nanos)>,
    /// Both by number, and so oldest first.
    connecting: BTreeMap<u64, Connecting>,
    greeting: BTreeMap<u64, Greeting>,
    last_pending: u64,
    strangers: u32,
}

impl State {
    fn run(mut self, changes: &Receiver<Change>) {
        block_signals_on_this_thread();
        loop {
            let waits = self.cookies.len() + self.connecting.len() + self.greeting.len() > 0;
            let timeout = if waits { TIMEOUT.into() } else { Duration::MAX };
            for (token, _) in self.poller.wait(timeout) {
                match (token & 3, token >> 2) {
                    (LISTENER, rail) => self.accept(rail as usize),
                    (ENGINE, lane) => self.hear(Lane(lane as u8)),
                    (PENDING, number) if self.connecting.contains_key(&number) => {
                        self.greet(number)
                    }
                    (PENDING, number) => self.read_greeting(number),
                    _ => {}
                }
            }
            for (lane, connection) in changes.take_all() {
                self.replace_engine(lane, connection);
            }
            self.forget(|_, ends_at| ends_at <= now());
        }
    }

    fn replace_engine(&mut self, lane: Lane, connection: Option<Connection>) {
        self.forget(|owner, _| owner.is_some_and(|(theirs, _)| theirs == lane));
        if let Some(last) = self.engines.remove(&lane) {
            self.poller.remove(last);
        }
        let token = token(ENGINE, lane.0.into());
        let watch = |it: &Connection| self.poller.add(it, token).is_ok();
        self.engines
            .extend(connection.filter(watch).map(|it| (lane, it)));
    }

    /// Drops the cookies and connections that `is_over` picks by their owner and their deadline.
    /// Nobody else holds those sockets, so closing them ends their watch.
    fn forget(&mut self, is_over: impl Fn(Option<Owner>, Nanos) -> bool) {
        self.cookies
            .retain(|_, (owner, ends_at)| !is_over(Some(*owner), *ends_at));
        self.connecting
            .retain(|_, it| !is_over(Some(it.owner), it.ends_at));
        self.greeting.retain(|_, it| !is_over(None, it.ends_at));
    }

    fn hear(&mut self, lane: Lane) {
        let Some(connection) = self.engines.get(&lane) else {
            return;
        };
        let request = match Message::receive(connection, &mut Vec::new()) {
            Ok(request) => request,
            Err(error) if error.kind() == ErrorKind::WouldBlock => return,
            Err(_) => return self.replace_engine(lane, None),
        };
        let owner = (lane, request.id);
        let outcome = match request.what {
            Message::LISTEN => self.listen(owner, request.detail),
            Message::CONNECT if request.detail == Message::LOCAL => self.join(owner, &request),
            Message::CONNECT => self.connect(owner, &request),
            _ => return self.forget(|theirs, _| theirs == Some(owner)),
        };
        if let Err(obstacle) = outcome {
            self.fail(owner, obstacle);
        }
    }

    /// If the engine has gone or does not read, its stream times out.
    fn tell(&self, lane: Lane, message: Message, fds: &[BorrowedFd<'_>]) {
        if let Some(connection) = self.engines.get(&lane) {
            _ = message.send(connection, fds);
        }
    }

    fn fail(&self, (lane, id): Owner, obstacle: Obstacle) {
        let mut message = Message::new(Message::FAILED, id);
        message.detail = obstacle as u16;
        self.tell(lane, message, &[]);
    }

    fn hand_over(&self, (lane, id): Owner, stream: &Stream) {
        self.poller.remove(stream);
        self.tell(
            lane,
            Message::new(Message::CONNECTED, id),
            &[stream.as_fd()],
        );
    }

    fn offer(&mut self, rail: usize) -> Result<mbcf_proto::stream::Offer, Obstacle> {
        let token = token(LISTENER, rail as u64);
        self.listeners.offer(rail, &self.poller, token)
    }

    fn listen(&mut self, owner @ (lane, id): Owner, rail: u16) -> Result<(), Obstacle> {
        if self.cookies.len() >= MAX_COOKIES {
            return Err(Obstacle::Limit);
        }
        let mut message = Message::new(Message::LISTENING, id);
        if rail != Message::LOCAL {
            message.offer = self.offer(rail.into())?;
        }
        message.offer.cookie = zerocopy::transmute!([random_u64(), random_u64()]);
        self.cookies
            .insert(message.offer.cookie, (owner, now() + TIMEOUT));
        self.tell(lane, message, &[]);
        Ok(())
    }

    /// A number for a connection that is pending, and its token.
    fn next_pending(&mut self) -> (u64, u64) {
        self.last_pending += 1;
        (self.last_pending, token(PENDING, self.last_pending))
    }

    fn connect(&mut self, owner: Owner, request: &Message) -> Result<(), Obstacle> {
        if self.connecting.len() >= MAX_PENDING {
            return Err(Obstacle::Limit);
        }
        let stream = self
            .listeners
            .connect(request.detail.into(), &request.offer)?;
        let (number, token) = self.next_pending();
        self.poller.add_writer(&stream, token).map_err(obstacle)?;
        let connecting = Connecting {
            stream,
            owner,
            cookie: request.offer.cookie,
            ends_at: now() + TIMEOUT,
        };
        self.connecting.insert(number, connecting);
        Ok(())
    }

    /// Connects two engines of this node.
    fn join(&mut self, owner: Owner, request: &Message) -> Result<(), Obstacle> {
        let listener = self.cookies.remove(&request.offer.cookie);
        let (listener, _) = listener.ok_or(Obstacle::Refused)?;
        let (writer, reader) = Stream::pair().map_err(obstacle)?;
        self.hand_over(listener, &reader);
        self.hand_over(owner, &writer);
        Ok(())
    }

    /// A connection has been made, or has failed. Writing to it tells which.
    fn greet(&mut self, number: u64) {
        let Some(it) = self.connecting.remove(&number) else {
            return;
        };
        match it.stream.write(&[MAGIC[..].into(), it.cookie[..].into()]) {
            Ok(HELLO) => self.hand_over(it.owner, &it.stream),
            Ok(_) => self.fail(it.owner, Obstacle::Limit),
            Err(error) => self.fail(it.owner, obstacle(error)),
        }
    }

    fn accept(&mut self, rail: usize) {
        let accepted = self.listeners.accept(rail);
        // While no cookie is waited for, every caller is a stranger.
        let Some(stream) = accepted.ok().filter(|_| !self.cookies.is_empty()) else {
            return self.count_stranger();
        };
        let (number, token) = self.next_pending();
        if self.poller.add(&stream, token).is_err() {
            return self.count_stranger();
        }
        if self.greeting.len() >= MAX_PENDING {
            self.greeting.pop_first();
            self.count_stranger();
        }
        let greeting = Greeting {
            stream,
            hello: [0; HELLO],
            len: 0,
            ends_at: now() + TIMEOUT,
        };
        self.greeting.insert(number, greeting);
    }

    fn read_greeting(&mut self, number: u64) {
        let Some(mut it) = self.greeting.remove(&number) else {
            return;
        };
        let Ok(len) = it.stream.read(None, &mut it.hello[it.len..]) else {
            return self.count_stranger();
        };
        it.len += len;
        if it.len < HELLO {
            self.greeting.insert(number, it);
            return;
        }
        let cookie = it.hello.strip_prefix(&MAGIC);
        match cookie.and_then(|cookie| self.cookies.remove(cookie)) {
            Some((owner, _)) => self.hand_over(owner, &it.stream),
            None => self.count_stranger(),
        }
    }

    fn count_stranger(&mut self) {
        let (enough, rest) = STRANGERS;
        self.strangers = (self.strangers + 1) % enough;
        if self.strangers == 0 {
            std::thread::sleep(rest);
        }
    }
}
