//! Random traffic between endpoints, and random incidents.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

use fastrand::Rng;
use mbcf_proto::Nanos;
use mbcf_sim::Cluster;

use super::model::{Party, Sent, Wish};
use super::programs::{LONGEST, Programs};
use super::task::Task;
use crate::EAGER_LIMIT;
use crate::record::{Label, capacity};

/// How many tasks a random cluster starts with.
pub(super) const TASKS: usize = 4;

/// The tags of ordinary messages, and of the last of a flood, which no ordinary mask lets in.
const TAGS: u64 = 4;
const AFTER_FLOOD: u64 = 1 << 63;

/// The longest that a waking program goes without making progress.
const POLL: Nanos = Nanos::millis(50);

/// A place in the traffic. When its endpoint ends, a new one takes over.
pub(super) struct Role {
    pub party: Party,
    /// It makes no progress before this, as if it were computing.
    pub wakes_at: Nanos,
}

pub(super) struct World {
    pub programs: Programs,
    pub cluster: Rc<RefCell<Cluster>>,
    pub roles: Vec<Role>,
    /// The receives that a flood must not keep waiting.
    pub behind_floods: Vec<usize>,
    /// Whether the network was ever cut, which entitles anyone to give anyone up.
    pub was_cut: bool,
    /// The parties that closed before their last records had landed.
    pub impatient: BTreeSet<Party>,
    /// The step at which a flood comes. Most runs end first.
    flood_in: usize,
    /// The larger, the rarer each incident.
    calm: u8,
    random: Rng,
}

impl World {
    /// Two to seven endpoints on the tasks of a random cluster.
    pub fn new(seed: u64) -> Self {
        super::published::reset();
        let mut cluster = Cluster::random(seed);
        let (mut random, mut programs) = (cluster.random.fork(), Programs::default());
        let cluster = Rc::new(RefCell::new(cluster));
        let tasks: [_; TASKS] = std::array::from_fn(|index| Task::adopt(&cluster, index));
        let count = random.choice([2, 2, 3, 4, 7]).unwrap();
        let roles = tasks.iter().cycle().take(count).map(|task| Role {
            party: programs.open(task),
            wakes_at: Nanos(0),
        });
        Self {
            roles: roles.collect(),
            programs,
            cluster,
            behind_floods: Vec::new(),
            was_cut: false,
            impatient: BTreeSet::new(),
            flood_in: random.usize(..if count == 7 { 200 } else { 1000 }),
            calm: random.choice([150, 150, 50]).unwrap(),
            random,
        }
    }

    pub fn now(&self) -> Nanos {
        self.cluster.borrow().now
    }

    /// Runs for `time`, or until `is_done`. Returns whether it was.
    pub fn run(&mut self, time: Nanos, mut is_done: impl FnMut(&mut Programs) -> bool) -> bool {
        let end = self.now() + time;
        loop {
            let now = self.now();
            for role in self.roles.iter().filter(|role| role.wakes_at <= now) {
                self.programs.progress(role.party);
            }
            let done = is_done(&mut self.programs);
            if done || now >= end {
                return done;
            }
            let next = end.min(now + POLL).max(self.now());
            let (roles, programs) = (&self.roles, &mut self.programs);
            // An endpoint that calls its task from in here finds the cluster borrowed, and panics.
            (self.cluster.borrow_mut()).step_consuming(next, |task, delivery| {
                let mut awake = roles.iter().filter(|role| role.wakes_at <= now);
                awake.any(|role| {
                    programs.all[role.party.0].task.index() == task
                        && programs.endpoint(role.party).consume(delivery)
                })
            });
        }
    }

    fn pause(&mut self) {
        let micros = self.random.choice([0, 3, 10, 30, 300, 5000, 100_000]);
        self.run(Nanos::micros(micros.unwrap()), |_| false);
    }

    fn party(&mut self) -> Party {
        self.roles[self.random.usize(..self.roles.len())].party
    }

    /// On each side of a full record, of the eager limits, and of a sender's share of a FIFO.
    fn len(&mut self) -> usize {
        let lens: &[usize] = match self.random.u8(..128) {
            0 => &[262_144, 262_145, LONGEST],
            1..8 => &[capacity::<Label>(), capacity::<Label>() + 1, EAGER_LIMIT],
            8..24 => &[EAGER_LIMIT + 1, 70_000],
            _ => &[0, 1, 8, 100, 3000, 9000],
        };
        *self.random.choice(lens).unwrap()
    }

    fn wish(&mut self, from: Party, tag: Option<u64>) -> Wish {
        Wish {
            from: (self.random.u8(..4) > 0).then_some(from),
            tag,
            ignore: self.random.u64(..TAGS) & self.random.u64(..TAGS),
        }
    }

    fn send(&mut self, from: Party, to: Party, tag: Option<u64>, len: usize) {
        let confirmed = self.random.u8(..8) == 0;
        let at_once = len <= EAGER_LIMIT && !confirmed && self.random.bool();
        let sent = Sent {
            confirmed,
            ..Sent::new(from, to, tag, len)
        };
        self.programs.send(sent, at_once);
    }

    /// Has one program or two do something.
    pub fn act(&mut self) {
        let [from, to] = [(); 2].map(|()| self.party());
        let tag = Some(self.random.u64(..=TAGS)).filter(|tag| *tag < TAGS);
        let (wish, len, room) = (self.wish(from, tag), self.len(), self.len());
        self.programs.scatters = self.random.u8(..4) == 0;
        match self.random.u8(..24) {
            0..4 => self.send(from, to, tag, len),
            4..7 => _ = self.programs.receive(to, wish, room, None),
            // A receive with room for a request, and a message that may cross that.
            7..12 => {
                let room = room.max(len).max(EAGER_LIMIT + 1);
                let look = self.programs.receive(to, wish, room, None);
                self.pause();
                self.send(from, to, tag, len);
                if self.random.u8(..3) == 0 {
                    // The message may be landing, with the receiver yet to look.
                    self.compute(to, Nanos::millis(1));
                    self.pause();
                    self.programs.cancel(look);
                }
            }
            12 => {
                let least = self.random.usize(1..=10_000);
                self.programs.receive(to, wish, 2 * room, Some(least));
            }
            13 | 14 => _ = self.programs.peek(to, wish, self.random.bool()),
            15 => self.programs.redeem(to, self.random.bool().then_some(room)),
            16..19 => {
                let mut looks = self.programs.looks.iter();
                let waiting =
                    looks.position(|look| look.by == to && !look.has_ended && self.random.bool());
                waiting.inspect(|look| self.programs.cancel(*look));
            }
            19..23 => self.programs.access(from, to, &mut self.random),
            _ => {
                let time = Nanos::micros(self.random.u64(..200_000));
                self.compute(to, time);
            }
        }
        if self.flood_in == 0 {
            self.flood(from, to);
        }
        self.flood_in = self.flood_in.wrapping_sub(1);
        if self.random.bool() {
            self.pause();
        }
    }

    fn compute(&mut self, party: Party, time: Nanos) {
        let wakes_at = self.now() + time;
        let roles = self.roles.iter_mut().filter(|role| role.party == party);
        roles.for_each(|role| role.wakes_at = wakes_at);
    }

    /// Many senders overflow a FIFO between them, or two parties reach each other's limit.
    fn flood(&mut self, one: Party, other: Party) {
        let (pairs, count) = if self.roles.len() > 4 {
            self.compute(other, Nanos::millis(3000));
            let senders = self.roles.iter().map(|role| (role.party, other));
            (senders.collect(), 70)
        } else {
            (BTreeSet::from([(one, other), (other, one)]), 150)
        };
        for (from, to) in pairs {
            // Mixed lengths let a short record in after a long one has been refused.
            for len in [16_000, 10].into_iter().cycle().take(count) {
                self.programs
                    .send(Sent::new(from, to, Some(TAGS), len), false);
            }
            let (tag, ignore) = (Some(AFTER_FLOOD), 0);
            self.programs.send(Sent::new(from, to, tag, 100), false);
            let from = Some(from);
            let look = self
                .programs
                .receive(to, Wish { from, tag, ignore }, 100, None);
            self.behind_floods.push(look);
        }
    }

    /// Now and then, cuts the network one way or ends an endpoint, a task or a host.
    pub fn suffer(&mut self) {
        let [party, other] = [(); 2].map(|()| self.party());
        let [task, other] = [party, other].map(|party| self.programs.all[party.0].task.index());
        let mut cluster = self.cluster.borrow_mut();
        let hosts = (cluster.tasks[task].host, cluster.tasks[other].host);
        let incident = self.random.u8(..self.calm);
        match incident {
            0 => cluster.restart(hosts.0, None),
            1 => cluster.kill(task),
            2..5 if hosts.0 != hosts.1 => self.was_cut |= cluster.network.cuts.insert(hosts),
            5..12 => cluster.network.cuts.clear(),
            _ => {}
        }
        drop(cluster);
        match incident {
            0 | 1 => self.replace_the_dead(),
            12 => self.reopen(party),
            17 => self.close_in_order(party),
            13 => self.compute(party, Nanos::millis(30_000)),
            14..17 => _ = self.run(Nanos::millis(12_000), |_| false),
            _ => {}
        }
    }

    /// A program whose task has gone is told so by every operation, and attaches again.
    fn replace_the_dead(&mut self) {
        let mut heirs = std::collections::BTreeMap::new();
        for role in &mut self.roles {
            let dead = self.programs.all[role.party.0].task.clone();
            if dead.is_alive() {
                continue;
            }
            self.programs.wind_up(role.party);
            let heir = heirs.entry(dead.index()).or_insert_with(|| {
                let mut cluster = self.cluster.borrow_mut();
                let (host, id) = (
                    cluster.tasks[dead.index()].host,
                    cluster.tasks[dead.index()].id,
                );
                let index = cluster.attach(host, id.lane());
                drop(cluster);
                Task::adopt(&self.cluster, index)
            });
            role.party = self.programs.open(heir);
        }
    }

    /// As [`World::reopen`], once the peers have taken all that the endpoint has sent, if they do.
    fn close_in_order(&mut self, party: Party) {
        self.programs.all[party.0].limit = usize::MAX;
        self.programs.endpoint(party).begin_close();
        self.run(Nanos::millis(5000), |programs| {
            !programs.endpoint(party).is_busy()
        });
        self.reopen(party);
    }

    /// Closes an endpoint, and gives its role to a new one on the same task.
    pub fn reopen(&mut self, party: Party) {
        let (start, program) = (self.now(), &mut self.programs.all[party.0]);
        let task = program.task.clone();
        program.endpoint = None;
        if self.now() - start >= Nanos::millis(10_000) {
            self.impatient.insert(party);
        }
        let heir = self.programs.open(&task);
        let roles = self.roles.iter_mut().filter(|role| role.party == party);
        roles.for_each(|role| role.party = heir);
    }
}
