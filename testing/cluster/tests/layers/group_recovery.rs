//! Groups after a partition, with a stopped member, with any serde type, and from tokio.

use std::collections::BTreeMap;
use std::thread;
use std::time::Duration;

use mbcf_group::{Departure, Error, Event, Founding, Group, Member, Object, Replicated};
use mbcf_lab::{Link, Signal};
use mbcf_user::Task;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use crate::support::child::Line;
use crate::support::{Cluster, HANG, MOMENT, Via, config, eventually, impatient, in_parallel};
use crate::within_hang;

const NAME: &str = "total";

#[derive(Serialize, Deserialize)]
struct Total(u64);

impl Object for Total {
    type Op = u64;
    type Output = u64;

    fn apply(&mut self, amount: u64, _: Member) -> u64 {
        self.0 += amount;
        self.0
    }
}

fn join(task: &Task) -> Replicated<Total> {
    let mut total = Replicated::join(task, NAME, Total(0), HANG).unwrap();
    total.set_timeout(HANG);
    total
}

#[test]
fn a_member_that_was_cut_off_waits_for_the_others_and_founds_nothing() {
    let cluster = Cluster::start(impatient(Link::Ethernet, "1s").nodes(3));
    let tasks = [1, 2, 3].map(|node| cluster.attach(node, Via::Daemon));
    let [oldest, second, third] = tasks.each_ref().map(join);
    assert_eq!(
        [&oldest, &second, &third].map(Replicated::has_founded),
        [true, false, false]
    );
    oldest.apply(5).unwrap();

    cluster.set_link_up(1, false).unwrap();
    assert!(matches!(oldest.apply(100), Err(Error::CutOff)));
    drop(oldest);
    assert_eq!(second.apply(1).unwrap(), 6);
    eventually("its directory gives the others up", || {
        tasks[0].directory().list().unwrap().is_empty()
    });
    // Another task of the process knows better too.
    let outcome = Replicated::join(&cluster.attach(1, Via::Daemon), NAME, Total(0), MOMENT);
    assert!(matches!(outcome, Err(Error::TimedOut)), "{outcome:?}");

    let again = thread::scope(|scope| {
        let again = scope.spawn(|| join(&tasks[0]));
        cluster.set_link_up(1, true).unwrap();
        again.join().unwrap()
    });
    assert!(!again.has_founded());
    assert_eq!((again.apply(1).unwrap(), third.apply(1).unwrap()), (7, 8));
}

#[test]
fn a_join_that_may_not_found_waits_without_keeping_the_founder_out() {
    let cluster = Cluster::start(config(Link::Ethernet));
    let [first, second] = [1, 2].map(|node| cluster.attach(node, Via::Daemon));
    let never = |timeout| Group::join_with(&first, NAME, Founding::Never, timeout);
    assert!(matches!(never(MOMENT), Err(Error::TimedOut)));
    thread::scope(|scope| {
        let waiter = scope.spawn(|| never(HANG).unwrap());
        let founder = Group::join(&second, NAME, HANG).unwrap();
        let waiter = waiter.join().unwrap();
        assert_eq!((founder.has_founded(), waiter.has_founded()), (true, false));
    });
}

/// Joins, says who it is, and once told to, says how an operation ends.
#[test]
#[ignore = "a role"]
fn bystander() {
    let Some(parent) = Line::to_parent() else {
        return;
    };
    let total = join(&Task::attach().unwrap());
    parent.say(total.me());
    parent.hear();
    parent.say(format_args!("{:?}", total.apply(1000)));
    parent.hear();
}

#[test]
fn a_stopped_member_is_found_and_expelled() {
    in_parallel(
        [(Via::Daemon, true), (Via::Lane, true), (Via::Lane, false)],
        |(via, is_oldest)| {
            let cluster = Cluster::start(config(Link::Ethernet));
            let tasks = [1, 2].map(|node| cluster.attach(node, Via::Daemon));
            let early = (!is_oldest).then(|| join(&tasks[0]));
            let child = cluster.child(2, via, bystander);
            let name = child.line.hear();
            let (first, mut last) = (early.unwrap_or_else(|| join(&tasks[0])), join(&tasks[1]));
            assert_eq!(last.silent_members(HANG).unwrap(), []);
            assert!(matches!(last.expel(last.me()), Err(Error::CannotExpel(_))));

            child.stop();
            last.set_timeout(MOMENT);
            assert!(matches!(last.apply(1), Err(Error::TimedOut)));
            let mut silent = Vec::new();
            eventually("only the stopped member is silent", || {
                silent = last.silent_members(10 * MOMENT).unwrap();
                silent.len() == 1
            });
            assert_eq!(silent[0].to_string(), name);
            last.expel(silent[0]).unwrap();
            last.set_timeout(HANG);
            assert_eq!(last.apply(2).unwrap(), 3);
            // The rest would be half of the group, without the oldest.
            eventually("both see it go", || last.members().len() == 2);
            assert!(matches!(last.expel(first.me()), Err(Error::CannotExpel(_))));
            // What was sent to a stopped lane holds up no fence for long.
            if !is_oldest {
                tasks[0].fence_on(mbcf_user::Fence::ALL, HANG).unwrap();
            }

            child.signal(Signal::SIGCONT);
            child.line.say("apply");
            assert_eq!(child.line.hear(), "Err(CutOff)");
            assert_eq!(first.apply(0).unwrap(), 3);
        },
    );
}

#[test]
fn dropping_a_member_keeps_to_its_timeout_while_another_is_stopped() {
    let cluster = Cluster::start(config(Link::Ethernet));
    let child = cluster.child(2, Via::Lane, bystander);
    child.line.hear();
    let mut total = join(&cluster.attach(1, Via::Daemon));
    child.stop();
    total.set_timeout(MOMENT);
    let start = std::time::Instant::now();
    drop(total);
    assert!(
        start.elapsed() < Duration::from_secs(9),
        "it took the default of 10 s"
    );
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "shape")]
enum Shape {
    Circle { radius: u32 },
    Point,
}

#[derive(Serialize, Deserialize)]
struct Draw {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    shape: Option<Shape>,
    name: String,
    /// Has the state refuse to be saved.
    spoils: bool,
}

#[derive(Default, Serialize, Deserialize)]
struct Drawing {
    shapes: BTreeMap<String, Shape>,
    #[serde(serialize_with = "refuse_if_true")]
    is_spoilt: bool,
}

fn refuse_if_true<S: serde::Serializer>(value: &bool, to: S) -> Result<S::Ok, S::Error> {
    match value {
        true => Err(serde::ser::Error::custom("as asked")),
        false => to.serialize_bool(false),
    }
}

impl Object for Drawing {
    type Op = Draw;
    type Output = usize;

    fn apply(&mut self, draw: Draw, _: Member) -> usize {
        self.shapes
            .insert(draw.name, draw.shape.unwrap_or(Shape::Point));
        self.is_spoilt = draw.spoils;
        self.shapes.len()
    }
}

#[test]
fn tagged_and_sparse_types_work_and_a_state_that_cannot_travel_fails_only_the_newcomer() {
    let cluster = Cluster::start(config(Link::Ethernet));
    let task = cluster.attach(1, Via::Daemon);
    let join = || Replicated::join(&task, NAME, Drawing::default(), HANG);
    let draw = |name: &str, shape, spoils| Draw {
        name: name.into(),
        shape,
        spoils,
    };
    let (first, circle) = (join().unwrap(), Shape::Circle { radius: 3 });
    first.apply(draw("a", None, false)).unwrap();
    first.apply(draw("b", Some(circle.clone()), false)).unwrap();
    let late = join().unwrap();
    let shapes = late.read(|it| it.shapes.clone()).unwrap();
    assert_eq!(
        shapes,
        [("a".into(), Shape::Point), ("b".into(), circle)].into()
    );

    late.apply(draw("c", None, true)).unwrap();
    let error = join().unwrap_err();
    assert!(error.to_string().contains("as asked"), "{error}");
    assert_eq!(first.apply(draw("d", None, false)).unwrap(), 4);
    assert_eq!(late.apply(draw("e", None, false)).unwrap(), 5);
}

#[test]
fn members_share_one_tokio_thread() {
    let cluster = Cluster::start(config(Link::Ethernet).loss(3.0));
    let member = |task: Task, index: u64| async move {
        let founding = Founding::default();
        let mut group = Group::join_async(&task, "chat", founding, HANG).await?;
        let total = Replicated::join_async(&task, NAME, Total(0), founding, HANG).await?;
        group.wait_for_members_async(3).await?;
        total.apply_async(index).await?;
        total
            .wait_until_async(|it| (it.0 == 6).then_some(()))
            .await?;
        assert_eq!(group.reduce_async(index, |a, b| a * 10 + b).await? % 9, 6);
        let root = group.members()[0];
        let shape = group.broadcast_async(root, || Shape::Point).await?;
        assert_eq!(shape, Shape::Point);
        assert_eq!(group.silent_members_async(HANG).await?, []);
        group.send_async(&[index as u8]).await?;
        let mut heard = Vec::new();
        while heard.len() < 3 {
            // A wait that is given up loses nothing.
            match timeout(Duration::ZERO, group.recv_async()).await {
                Ok(Ok(Event::Message { data, .. })) => heard.extend(data),
                Ok(other) => drop(other?),
                Err(_) => {}
            }
        }
        total.leave_async().await?;
        Ok::<_, Error>((group, heard))
    };
    within_hang(async {
        let places = [(1, Via::Daemon, 1), (2, Via::Lane, 2), (2, Via::Daemon, 3)];
        let spawn = |(node, via, index)| tokio::spawn(member(cluster.attach(node, via), index));
        let mut members = Vec::new();
        for one in places.map(spawn) {
            members.push(one.await.unwrap().unwrap());
        }
        assert!(members.iter().all(|(_, heard)| *heard == members[0].1));
        let (mut last, dropped) = (members.remove(0).0, members.remove(0).0);
        let left = Event::Departed(dropped.me(), Departure::Left);
        drop(dropped);
        assert_eq!(last.recv_async().await.unwrap(), left);

        let mut outsider =
            mbcf_group::Outsider::new(&cluster.attach(1, Via::Daemon), "chat").unwrap();
        outsider.send_async(b"out", HANG).await.unwrap();
        let (from, data) = (outsider.me(), b"out".into());
        assert_eq!(
            last.recv_async().await.unwrap(),
            Event::Message { from, data }
        );
    });
}
