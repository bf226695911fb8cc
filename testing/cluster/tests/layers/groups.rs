//! Groups and replicated objects.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, sleep};
use std::time::Duration;

use mbcf_group::{Departure, Error, Event, Group, MAX_MESSAGE, Member, Outsider};
use mbcf_group::{Object, Replicated};
use mbcf_lab::Link;
use mbcf_user::Task;
use serde::{Deserialize, Serialize};

use crate::support::child::{Child, Line};
use crate::support::{Cluster, HANG, MOMENT, Via, config, eventually, in_parallel, noise};

const NAME: &str = "group";

fn lossy(percent: f64) -> Cluster {
    let cluster = Cluster::start(config(Link::Ethernet).nodes(3));
    cluster.set_loss(percent).unwrap();
    cluster
}

/// Spreads tasks over the nodes and the two paths.
fn place(index: usize) -> (u16, Via) {
    (index as u16 % 3 + 1, Via::BOTH[index % 2])
}

fn attach(cluster: &Cluster, index: usize) -> Task {
    let (node, via) = place(index);
    cluster.attach(node, via)
}

fn join(task: &Task) -> Group {
    let mut group = Group::join(task, NAME, HANG).unwrap();
    group.set_timeout(HANG);
    group
}

/// A sender's message number `count`. Some take several records.
fn message(count: u64) -> Vec<u8> {
    let len = [0, 30, 500, 20_000][count as usize % 4];
    [&count.to_le_bytes()[..], &noise(count, len)].concat()
}

/// The events that a member has received.
#[derive(Default)]
struct Log {
    events: Vec<Event>,
    /// The next number that is due from each sender.
    due: BTreeMap<Member, u64>,
}

impl Log {
    /// Checks that no sender's message is damaged, missing, repeated or out of turn.
    fn note(&mut self, event: Event) {
        if let Event::Message { from, data } = &event {
            let count = u64::from_le_bytes(*data.first_chunk().unwrap());
            assert!(
                *data == message(count),
                "{from}'s message {count} is damaged"
            );
            assert_eq!(self.due.insert(*from, count + 1).unwrap_or(count), count);
        }
        self.events.push(event);
    }

    fn read_until(&mut self, group: &mut Group, is_enough: impl Fn(&Self) -> bool) {
        while !is_enough(self) {
            self.note(group.recv().unwrap());
        }
    }

    fn senders_with(&self, count: u64) -> usize {
        self.due.values().filter(|due| **due == count).count()
    }

    fn departures(&self) -> Vec<(Member, Departure)> {
        let departure = |event: &Event| match *event {
            Event::Departed(member, how) => Some((member, how)),
            _ => None,
        };
        self.events.iter().filter_map(departure).collect()
    }

    /// What came after a member's joining.
    fn since(&self, member: Member) -> &[Event] {
        let at = self
            .events
            .iter()
            .position(|it| *it == Event::Joined(member));
        &self.events[at.unwrap()..]
    }
}

#[test]
fn concurrent_senders_an_outsider_and_a_slow_member_give_identical_logs() {
    const MEMBERS: usize = 5;
    const EACH: u64 = 400;
    let cluster = lossy(5.0);
    let is_awake = AtomicBool::new(false);
    let member = |index| {
        let (mut group, mut log) = (join(&attach(&cluster, index)), Log::default());
        group.wait_for_members(MEMBERS).unwrap();
        // The second member of the tree has children. It reads nothing until it holds the rest up.
        if group.members()[1] == group.me() {
            assert!(matches!(group.wait_for_members(99), Err(Error::Unread)));
            sleep(5 * MOMENT);
            is_awake.store(true, Relaxed);
        }
        for count in 0..EACH {
            while let Err(error) = group.send(&message(count)) {
                assert!(matches!(error, Error::Unread), "{error}");
                log.note(group.recv().unwrap());
            }
            while let Ok(event) = group.recv_timeout(Duration::ZERO) {
                log.note(event);
            }
        }
        log.read_until(&mut group, |log| log.senders_with(EACH) >= MEMBERS - 1);
        assert!(
            is_awake.load(Relaxed),
            "8 MB have passed a member that read none"
        );
        log.read_until(&mut group, |log| {
            log.senders_with(EACH) == MEMBERS && log.due.values().sum::<u64>() == 5 * EACH + 20
        });
        (group, log)
    };
    let members = thread::scope(|scope| {
        scope.spawn(|| {
            let mut outsider = Outsider::new(&attach(&cluster, 0), NAME).unwrap();
            eventually("the slow member wakes", || is_awake.load(Relaxed));
            (0..20).for_each(|count| outsider.send(&message(count), HANG).unwrap());
        });
        in_parallel(0..MEMBERS, member)
    });
    assert!(
        members
            .iter()
            .all(|(_, log)| log.events == members[0].1.events)
    );
    assert_eq!(
        members[0].1.events.len(),
        MEMBERS * (1 + EACH as usize) + 20
    );
}

/// Joins, says so, and once told to, sends until it is killed.
#[test]
#[ignore = "a role"]
fn chatterer() {
    let Some(parent) = Line::to_parent() else {
        return;
    };
    let mut group = join(&Task::attach().unwrap());
    parent.say(group.me());
    parent.hear();
    for count in 0.. {
        group.send(&message(count)).unwrap();
        // Waiting for every tenth leaves the others some of the machine.
        let me = group.me();
        let is_echo = |event| {
            event
                == Event::Message {
                    from: me,
                    data: message(count),
                }
        };
        while count % 10 == 9 && !is_echo(group.recv().unwrap()) {}
    }
}

#[test]
fn the_deaths_of_an_inner_member_and_of_two_sequencers_at_once_reach_all() {
    let cluster = lossy(5.0);
    let spawn = |index| {
        let (node, via) = place(index);
        let child = cluster.child(node, via, chatterer);
        (child.line.hear(), child)
    };
    // The first orders. The second and third are the parents of the other four.
    let [first, second, third]: [(String, Child); 3] = [0, 1, 2].map(spawn);
    let mut survivors: Vec<_> = (3..7).map(|index| join(&attach(&cluster, index))).collect();
    let youngest = survivors[3].me();
    let mut names = [&second, &first, &third].map(|(name, child)| {
        child.line.say("go");
        name.clone()
    });

    let mut victims = [vec![second.1], vec![first.1, third.1]].into_iter();
    let mut outsider = Outsider::new(&attach(&cluster, 0), NAME).unwrap();
    let logs = thread::scope(|scope| {
        scope.spawn(|| {
            for count in 0..30 {
                outsider.send(&message(count), HANG).unwrap();
                if count % 10 == 9 {
                    drop(victims.next());
                }
            }
        });
        in_parallel(&mut survivors, |group| {
            let mut log = Log::default();
            for (deaths, count) in (0..=3).flat_map(|d| (0..10).map(move |i| (d, 10 * d + i))) {
                log.read_until(group, |log| log.departures().len() as u64 >= deaths);
                group.send(&message(count)).unwrap();
            }
            let has_all = |log: &Log| {
                let dead: Vec<_> = log.departures().iter().map(|it| it.0).collect();
                let live = log.due.iter().filter(|(from, _)| !dead.contains(from));
                live.map(|(_, due)| due).sum::<u64>() == 4 * 40 + 30
            };
            log.read_until(group, has_all);
            log
        })
    });

    assert!(
        logs.iter()
            .all(|log| log.since(youngest) == logs[0].since(youngest))
    );
    let (dead, hows): (Vec<_>, Vec<_>) = logs[0].departures().into_iter().unzip();
    let mut dead: Vec<_> = dead.iter().map(Member::to_string).collect();
    dead[1..].sort();
    names[1..].sort();
    assert_eq!((dead, hows), (names.into(), vec![Departure::Died; 3]));

    // The name has outlived the founder.
    let late = join(&attach(&cluster, 0));
    assert_eq!(late.members().len(), 5);
}

#[test]
fn a_partition_stops_the_smaller_side_even_with_the_sequencer() {
    let three = Cluster::start(impatient());
    let mut groups = [0, 1, 2].map(|index| join(&attach(&three, index)));
    let alone = groups[0].me();
    three.set_link_up(1, false).unwrap();
    let logs = in_parallel(&mut groups, |group| {
        let mut log = Log::default();
        group.send(&message(0)).unwrap();
        while log.senders_with(1) < 2 || log.departures().is_empty() {
            match group.recv() {
                Ok(event) => log.note(event),
                Err(Error::CutOff) if group.me() == alone => break,
                Err(error) => panic!("{error}"),
            }
        }
        log
    });
    assert!(logs[0].due.is_empty() && logs[0].departures().is_empty());
    assert!(logs[1].events == logs[2].events);
    assert_eq!(logs[1].departures(), [(alone, Departure::Unreachable)]);
    assert!(matches!(groups[0].send(b""), Err(Error::CutOff)));
}

fn impatient() -> mbcf_lab::Config {
    let config = mbcf_lab::Config::new(mbcf_tests::MBCFCTL).nodes(3);
    config.daemon_args(["--peer-timeout", "2s"])
}

#[test]
fn collective_calls_follow_the_members_as_they_come_and_go() {
    let cluster = lossy(5.0);
    let tasks = [0, 1, 2, 3].map(|index| attach(&cluster, index));
    let mut groups: Vec<_> = tasks[..3].iter().map(join).collect();
    let (first, doomed) = (groups[0].me(), groups[1].me());

    // The fourth joins a round that has begun.
    groups[0].set_timeout(MOMENT);
    let outcome = groups[0].reduce("0".to_owned(), |a, b| a + &b);
    assert!(matches!(outcome, Err(Error::TimedOut)));
    groups[0].set_timeout(HANG);
    groups.push(join(&tasks[3]));
    in_parallel(groups.iter_mut().enumerate(), |(index, group)| {
        let digits = group.reduce(index.to_string(), |a, b| a + &b);
        assert_eq!(digits.unwrap(), "0123");
        let data = group.broadcast(doomed, || noise(index as u64, 100_000));
        assert!(data.unwrap() == noise(1, 100_000));
    });

    let mut dead = groups.remove(1);
    tasks[1].clone().close().unwrap();
    assert!(matches!(
        dead.gather(&1),
        Err(Error::Task(mbcf_user::Error::Closed))
    ));
    in_parallel(&mut groups, |group| {
        let outcome = group.broadcast(doomed, || 1);
        assert!(matches!(outcome, Err(Error::NoRoot(root)) if root == doomed));
        assert_eq!(group.reduce(1, |a, b| a + b).unwrap(), 3);
    });

    let mut leaver = groups.remove(0);
    leaver.send(&message(0)).unwrap();
    leaver.leave().unwrap();
    for group in &mut groups {
        let mut log = Log::default();
        log.read_until(group, |log| log.departures().len() == 2);
        assert_eq!(
            log.departures(),
            [(doomed, Departure::Died), (first, Departure::Left)]
        );
        assert_eq!(log.due[&first], 1);
    }
    drop(groups);
    assert!(tasks[0].directory().list().unwrap().is_empty());
    tasks[0].fence().unwrap();
}

/// Remembers who drew each ticket, and who has gone.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Roll {
    holders: Vec<Member>,
    gone: Vec<(Member, Departure)>,
}

impl Object for Roll {
    /// Whether to panic.
    type Op = bool;
    type Output = usize;

    fn apply(&mut self, is_poison: bool, by: Member) -> usize {
        assert!(!is_poison, "as asked");
        self.holders.push(by);
        self.holders.len() - 1
    }

    fn departed(&mut self, member: Member, how: Departure) {
        self.gone.push((member, how));
    }
}

fn replica(task: &Task, name: &str) -> Replicated<Roll> {
    let mut roll = Replicated::join(task, name, Roll::default(), HANG).unwrap();
    roll.set_timeout(HANG);
    roll
}

#[test]
fn operations_on_an_object_are_atomic_and_late_joiners_get_its_state() {
    const EACH: usize = 25;
    let cluster = lossy(5.0);
    let home = attach(&cluster, 0);
    let founder = replica(&home, NAME);
    (0..2000).for_each(|ticket| assert_eq!(founder.apply(false).unwrap(), ticket));

    // Each joins while those before it draw, from two threads.
    let rolls = in_parallel(1..4, |index| {
        let roll = replica(&attach(&cluster, index), NAME);
        in_parallel(0..2, |_| {
            for _ in 0..EACH {
                let ticket = roll.apply(false).unwrap();
                assert_eq!(roll.read(|it| it.holders[ticket]).unwrap(), roll.me());
            }
        });
        roll
    });
    home.close().unwrap();
    let whole = |roll: &Replicated<Roll>| {
        let state = roll.wait_until(|it| (!it.gone.is_empty()).then(|| it.clone()));
        state.unwrap()
    };
    let state = whole(&rolls[0]);
    assert_eq!(state.holders.len(), 2000 + 6 * EACH);
    assert_eq!(state.gone, [(founder.me(), Departure::Died)]);
    assert!(rolls.iter().all(|roll| whole(roll) == state));

    // A read needs no network.
    cluster.set_loss(100.0).unwrap();
    assert!(whole(&rolls[1]) == state);
    cluster.set_loss(0.0).unwrap();
}

#[test]
fn mistakes_are_refused() {
    let cluster = lossy(0.0);
    let task = attach(&cluster, 0);
    let mut group = join(&task);
    let outcome = group.send(&vec![0; MAX_MESSAGE + 1]);
    assert!(matches!(outcome, Err(Error::TooLarge(_))));
    let outcome = Replicated::join(&task, NAME, Roll::default(), HANG);
    assert!(matches!(outcome, Err(Error::WrongKind(_))));
    let error = Group::join(&task, &"x".repeat(251), HANG).unwrap_err();
    assert!(error.to_string().contains("1 to 250 bytes"));
    let outcome = Outsider::new(&task, "nobody").unwrap().send(b"", MOMENT);
    assert!(matches!(outcome, Err(Error::TimedOut)));

    let roll = replica(&task, "roll");
    assert!(matches!(roll.apply(true), Err(Error::Stopped(_))));
    assert!(matches!(roll.read(|_| ()), Err(Error::Stopped(_))));
}
