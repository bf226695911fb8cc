//! The library's futures, on an executor that polls a future only when its waker has been called.

use std::cell::Cell;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;
use std::sync::mpsc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::sleep;

use mbcf_lab::{Link, Signal};
use mbcf_user::{Error, Fault, PBox, Task};

use crate::support::child::Line;
use crate::support::process::cpu_time;
use crate::support::{Cluster, HANG, MOMENT, Pair, Path, Via, config, eventually, fault, noise};

type Job<'a> = Pin<Box<dyn Future<Output = ()> + 'a>>;

struct Bell(usize, mpsc::Sender<usize>);

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        _ = self.1.send(self.0);
    }
}

/// Runs the jobs on this thread, and returns how many polls that took.
fn run<'a>(jobs: impl IntoIterator<Item = Job<'a>>) -> usize {
    let mut jobs: Vec<_> = jobs.into_iter().map(Some).collect();
    let (bell, woken) = mpsc::channel();
    (0..jobs.len()).for_each(|index| bell.send(index).unwrap());
    let (mut left, mut polls) = (jobs.len(), 0);
    while left > 0 {
        let index = woken.recv_timeout(HANG).expect("a wake-up was lost");
        let waker = Waker::from(Arc::new(Bell(index, bell.clone())));
        polls += 1;
        let ends = |job: &mut Job<'_>| {
            job.as_mut()
                .poll(&mut Context::from_waker(&waker))
                .is_ready()
        };
        left -= usize::from(jobs[index].take_if(ends).is_some());
    }
    polls
}

/// Work-stealing executors take only futures that are `Send`.
fn job<'a>(future: impl Future<Output = ()> + Send + 'a) -> Job<'a> {
    Box::pin(future)
}

fn block_on<T>(future: impl Future<Output = T>) -> T {
    let output = Cell::new(None);
    run([Box::pin(async { output.set(Some(future.await)) }) as Job<'_>]);
    output.take().unwrap()
}

/// Polls a future once, with a waker that wakes nothing.
fn poll_once<F: Future>(future: Pin<&mut F>) -> Poll<F::Output> {
    future.poll(&mut Context::from_waker(Waker::noop()))
}

fn on_lossy_paths(test: impl Fn(&Pair<'_>)) {
    let cluster = Cluster::start(config(Link::Ethernet).loss(5.0));
    Path::all().for_each(|path| test(&cluster.pair(path)));
}

#[test]
fn one_thread_fills_and_drains_a_small_fifo_and_stream() {
    on_lossy_paths(|Pair { sender, target, .. }| {
        let (mut fifo, mut stream) = (target.fifo(64).unwrap(), target.stream(4096).unwrap());
        let (region, bytes) = (target.export(4096).unwrap(), noise(1, 3000));
        let (records, pipe, remote) = (fifo.handle(), stream.handle(), region.handle());
        run([
            job(async {
                for number in 0..150_u64 {
                    sender.send_async(records, number).await.unwrap();
                }
                sender.post(&PBox::stream(pipe, &bytes)).unwrap();
                let flagged = PBox::write_flag(remote.at(8), &bytes, remote, 7);
                sender.post(&flagged).unwrap();
                sender.post(&PBox::write(remote.at(4096), 1_u8)).unwrap();
                assert_eq!(fault(sender.fence_async().await), Fault::OutOfRange);
            }),
            job(async {
                for number in 0..150_u64 {
                    if number % 50 == 0 {
                        // The sender meets a full FIFO while this waits for the network.
                        for _ in 0..8 {
                            let nop = PBox::nop(records);
                            sender.call_async(&nop).await.unwrap();
                        }
                    }
                    let record = fifo.recv_async().await.unwrap();
                    assert_eq!(record.array(0), Some(number.to_le_bytes()));
                }
            }),
            job(async {
                let mut found = [0; 4096];
                let len = stream.read_async(&mut found).await.unwrap();
                assert_eq!(found[..len], bytes);
            }),
            job(async {
                region.wait_flag_async(0, 7).await.unwrap();
                assert_eq!(region.to_vec(8..3008), bytes);
            }),
        ]);
    });
}

#[test]
fn more_futures_than_slots_each_get_their_own_reply() {
    on_lossy_paths(|Pair { sender, target, .. }| {
        let counter = target.export(8).unwrap();
        let (add, (tell, told)) = (PBox::fetch_add(counter.handle(), 1_u64), mpsc::channel());
        let one = || async {
            tell.send(sender.call_async(&add).await.unwrap().value())
                .unwrap()
        };
        run((0..2500).map(|_| job(one())));
        let mut values: Vec<_> = told.try_iter().collect();
        values.sort_unstable();
        assert!(values.into_iter().eq(0..2500));
    });
}

#[test]
fn dropping_a_future_loses_nothing() {
    let cluster = Cluster::start(config(Link::Ethernet));
    for path in Path::NETWORK {
        let Pair { sender, target, .. } = cluster.pair(path);
        let (mut fifo, counter) = (target.fifo(256).unwrap(), target.export(8).unwrap());
        let (records, add) = (fifo.handle(), PBox::fetch_add(counter.handle(), 1_u64));

        let mut receiving = Box::pin(fifo.recv_async());
        assert!(poll_once(receiving.as_mut()).is_pending());
        sender.send(records, "kept").unwrap();
        drop(receiving);
        assert_eq!(block_on(fifo.recv_async()).unwrap().to_vec(), b"kept");

        cluster.set_loss(100.0).unwrap();
        let mut first = block_on(sender.start_async(&add)).unwrap();
        assert!(poll_once(pin!(first.wait_async())).is_pending());
        let astray = PBox::read(counter.handle().at(8), 8);
        assert!(poll_once(pin!(sender.call_async(&astray))).is_pending());
        assert!(poll_once(pin!(sender.fence_async())).is_pending());
        while sender.try_post(&add).is_ok() {}
        assert!(poll_once(pin!(sender.start_async(&add))).is_pending());
        cluster.set_loss(0.0).unwrap();

        assert_eq!(block_on(first.wait_async()).unwrap().value(), 0);
        assert_eq!(fault(block_on(sender.fence_async())), Fault::OutOfRange);
        assert_eq!(counter.atomic_u64(0).load(Acquire), 1823);
    }
}

#[test]
fn the_latest_waker_is_called_and_only_for_its_own_operation() {
    let cluster = Cluster::start(config(Link::Ethernet));
    for path in Path::NETWORK {
        let Pair { sender, target, .. } = cluster.pair(path);
        let (far, near) = (target.export(8).unwrap(), sender.export(8).unwrap());
        let (to_far, to_near) = (PBox::read(far.handle(), 8), PBox::read(near.handle(), 8));
        cluster.set_loss(100.0).unwrap();
        let mut slow = pin!(sender.call_async(&to_far));
        assert!(poll_once(slow.as_mut()).is_pending());
        let polls = run([
            job(async { drop(slow.await.unwrap()) }),
            job(async {
                for _ in 0..100 {
                    sender.call(&to_near).unwrap();
                    sleep(MOMENT / 100);
                }
                cluster.set_loss(0.0).unwrap();
            }),
        ]);
        assert_eq!(polls, 3);
    }
}

#[test]
fn futures_end_with_their_task_or_daemon() {
    let cluster = Cluster::start(config(Link::Ethernet));
    let tasks = Via::BOTH.map(|via| [(); 2].map(|()| cluster.attach(1, via)));
    let waits = tasks
        .iter()
        .flatten()
        .zip([true, false].into_iter().cycle());
    let waits = waits.map(|(task, is_closed)| {
        job(async move {
            let error = task.fifo(64).unwrap().recv_async().await.unwrap_err();
            match is_closed {
                true => assert!(matches!(error, Error::Closed), "{error}"),
                false => assert!(matches!(error, Error::DaemonGone), "{error}"),
            }
        })
    });
    run(waits.chain([job(async {
        tasks
            .iter()
            .for_each(|[task, _]| task.clone().close().unwrap());
        cluster.stop_daemon(1, Signal::SIGKILL).unwrap();
    })]));
}

#[test]
#[ignore = "a role"]
fn awaiter() {
    let Some(parent) = Line::to_parent() else {
        return;
    };
    let mut fifo = Task::attach().unwrap().fifo(64).unwrap();
    parent.say(fifo.handle());
    parent.hear();
    parent.say(run([job(async { drop(fifo.recv_async().await.unwrap()) })]));
    parent.hear();
}

#[test]
fn a_waiting_future_costs_no_cpu_and_its_thread_lasts_no_longer() {
    let cluster = Cluster::start(config(Link::Ethernet));
    for via in Via::BOTH {
        let child = cluster.child(2, via, awaiter);
        let fifo = child.line.hear_handle();
        let has_thread = || {
            let threads = std::fs::read_dir(format!("/proc/{}/task", child.pid())).unwrap();
            let mut names = threads.flat_map(|one| std::fs::read(one.unwrap().path().join("comm")));
            names.any(|name| name == b"mbcf-wakers\n")
        };
        assert!(!has_thread());
        child.line.say("wait");
        eventually("the thread starts", has_thread);
        let before = cpu_time(child.pid());
        sleep(MOMENT * 20);
        assert!(cpu_time(child.pid()) - before < MOMENT * 2);
        cluster.attach(1, via).send(fifo, "go").unwrap();
        assert_eq!(child.line.hear(), "2");
        eventually("the thread ends", || !has_thread());
    }
}
