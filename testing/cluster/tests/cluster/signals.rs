//! SIGNAL: every invoke type, data type and condition.

use std::sync::Mutex;
use std::sync::mpsc::{self, Receiver};

use mbcf_lab::Link;
use mbcf_user::{Call, Condition, Error, Fault, Handle, PBox, SignalSpec, Task};

use crate::queues::status_word;
use crate::support::*;

/// Which handler ran, its argument, and the data that it was shown.
type Run = (&'static str, u32, Option<Vec<u8>>);

const DATA: &[u8] = b"\x07\0\0\0payload";

fn witness(
    name: &'static str,
    runs: &mpsc::Sender<Run>,
) -> impl Fn(&Call<'_>) + Send + Sync + use<> {
    let runs = runs.clone();
    move |call| _ = runs.send((name, call.arg(), call.data()))
}

#[track_caller]
fn next<T>(channel: &Receiver<T>) -> T {
    channel.recv_timeout(HANG).unwrap()
}

/// The guide's record: a stranger's logical task number, its node and task, the length, the data.
fn record_from(sender: &Task) -> Vec<u8> {
    let header = [u32::MAX, sender.node().0, sender.id().0, DATA.len() as u32];
    [header.map(u32::to_le_bytes).as_flattened(), DATA].concat()
}

#[test]
fn every_invoke_type_works_with_every_data_type() {
    on_every_path(|Pair { sender, target, .. }| {
        let (log, runs) = mpsc::channel();
        target.register_handler(witness("other", &log)).unwrap();
        let chosen = target.register_handler(witness("chosen", &log)).unwrap();
        let scheduler = witness("scheduler", &log);
        let scheduler = move |call: &Call<'_>| (scheduler(call), call.run_program()).1;
        let invoke_types = [
            (SignalSpec::polling(), &[][..], 0),
            (SignalSpec::program(witness("dsp", &log)), &["dsp"], 7),
            (SignalSpec::scheduler(witness("uls", &log)), &["uls"], 0),
            (
                SignalSpec::scheduled_program(scheduler, witness("dsp", &log)),
                &["scheduler", "dsp"],
                0,
            ),
            (SignalSpec::senders_choice(), &["chosen"], 7),
        ];
        for (spec, handlers, arg) in invoke_types {
            for store in ["NONW", "QUEW", "MEMW", "MEMW_OFFSET"] {
                let (mut fifo, buffer) = (target.fifo(64).unwrap(), target.export(128).unwrap());
                let (spec, at) = match store {
                    "NONW" => (spec.clone(), None),
                    "QUEW" => (spec.clone().store_in_fifo(&fifo), None),
                    "MEMW" => (spec.clone().store_in(buffer.slice(..)), Some(0)),
                    _ => (spec.clone().store_at_offset(buffer.slice(..)), Some(40)),
                };
                let signal = target.signal(spec);
                if let ([], "NONW") | (["uls" | "scheduler", ..], "MEMW_OFFSET") = (handlers, store)
                {
                    assert!(matches!(signal, Err(Error::Invalid(_))));
                    continue;
                }
                let signal = signal.unwrap();
                let raise = match handlers {
                    ["chosen"] => PBox::signal_handler(signal.handle(), chosen, DATA),
                    _ => PBox::signal(signal.handle(), DATA),
                };
                assert_eq!(sender.call(&raise.offset(40)).unwrap().status(), 1);
                assert_eq!(signal.count(), 1);
                for name in handlers {
                    assert_eq!(
                        next(&runs),
                        (*name, arg, at.map(|_| DATA.into())),
                        "{store}"
                    );
                }
                let (mut expected, record) = (vec![0; 128], record_from(sender));
                at.inspect(|at| expected[*at..][..record.len()].copy_from_slice(&record));
                assert_eq!(buffer.to_vec(..), expected, "{handlers:?} {store}");
                let queued = fifo.try_recv().unwrap().map(|record| record.to_vec());
                assert_eq!(queued, (store == "QUEW").then(|| DATA.into()));
            }
        }
        assert!(runs.try_recv().is_err());
    });
}

#[test]
fn memw_ssp_stores_bare_data_and_takes_only_registered_handlers() {
    on_every_path(|Pair { sender, target, .. }| {
        let ((log, runs), buffer) = (mpsc::channel(), target.export(6000).unwrap());
        let handler = target.register_handler(witness("chosen", &log)).unwrap();
        let spec = SignalSpec::senders_choice_into(buffer.slice(..5100));
        let (signal, data) = (target.signal(spec).unwrap(), [DATA, &[1; 4989]].concat());
        let raise = |handler, at| PBox::signal_handler(signal.handle(), handler, &data).offset(at);
        assert_eq!(fault(sender.call(&raise(handler + 1, 0))), Fault::BadSignal);
        assert_eq!(fault(sender.call(&raise(handler, 101))), Fault::TooLarge);
        assert_eq!((signal.count(), buffer.to_vec(..)), (0, vec![0; 6000]));
        sender.post(&raise(handler, 100)).unwrap();
        assert_eq!(next(&runs), ("chosen", 7, Some(data.clone())));
        assert_eq!(buffer.to_vec(100..5100), data);
    });
}

/// A handler that tells its argument, and then waits for an order: to reset its flag and tell the
/// result, or to return.
fn held_handler() -> (SignalSpec, Receiver<u32>, mpsc::Sender<bool>) {
    let ((tell, told), (order, orders)) = (mpsc::channel(), mpsc::channel());
    let orders = Mutex::new(orders);
    let spec = SignalSpec::program(move |call| {
        _ = tell.send(call.arg());
        while orders.lock().unwrap().recv() == Ok(true) {
            _ = tell.send(call.flag_reset().into());
        }
    });
    (spec, told, order)
}

fn raise(sender: &Task, signal: Handle, arg: u32) -> i32 {
    status_word(sender, &PBox::signal(signal, arg))
}

#[test]
fn the_blocking_conditions_refuse_a_signal_while_its_handler_runs() {
    on_every_path(|Pair { sender, target, .. }| {
        for condition in [Condition::EveryTimeBlock, Condition::FirstOnlyBlock] {
            let (spec, told, order) = held_handler();
            let signal = target.signal(spec.condition(condition)).unwrap();
            assert_eq!((raise(sender, signal.handle(), 10), next(&told)), (1, 10));
            assert_eq!(raise(sender, signal.handle(), 11), -1);
            drop(order);
            eventually("it is free", || raise(sender, signal.handle(), 12) == 1);
            assert_eq!((next(&told), signal.count()), (12, 2));
        }
    });
}

#[test]
fn first_only_tells_the_running_handler_through_its_flag() {
    on_every_path(|Pair { sender, target, .. }| {
        let (spec, told, order) = held_handler();
        let signal = target.signal(spec.condition(Condition::FirstOnly)).unwrap();
        let raise = |arg| assert_eq!(raise(sender, signal.handle(), arg), 1);
        let flag_reset = || (order.send(true), next(&told)).1;
        raise(10);
        assert_eq!(next(&told), 10);
        (11..14).for_each(raise);
        assert_eq!([flag_reset(), flag_reset()], [1, 0]);
        raise(14);
        order.send(false).unwrap();
        assert_eq!((next(&told), signal.count()), (14, 5));

        // One that returns without asking is run again.
        raise(15);
        order.send(false).unwrap();
        assert_eq!((next(&told), flag_reset()), (14, 0));
    });
}

#[test]
fn blocked_signals_wait_in_order_up_to_their_limit() {
    on_every_path(|Pair { sender, target, .. }| {
        let (log, runs) = mpsc::channel();
        let signal = target.signal(SignalSpec::program(witness("dsp", &log)));
        let signal = signal.unwrap();
        target.block_signals().unwrap();
        assert_eq!(raise(sender, signal.handle(), 0), 2);
        for arg in 1..=1024u32 {
            sender.post(&PBox::signal(signal.handle(), arg)).unwrap();
        }
        assert_eq!(fault(sender.fence()), Fault::SignalQueueFull);
        assert!(runs.try_recv().is_err());
        target.unblock_signals().unwrap();
        (0..1024).for_each(|arg| assert_eq!(next(&runs).1, arg));

        signal.set_suspended(true);
        assert_eq!(raise(sender, signal.handle(), 1), -2);
        signal.set_suspended(false);
        assert_eq!((raise(sender, signal.handle(), 2), next(&runs).1), (1, 2));
    });
}

#[test]
fn a_handler_can_answer_and_may_panic() {
    on_every_path(|Pair { sender, target, .. }| {
        let answers = sender.export(4).unwrap();
        let (to, from) = (answers.handle(), sender.id());
        let spec = SignalSpec::program(move |call| {
            if call.arg() == 0 || call.sender().task != from {
                std::panic::resume_unwind(Box::new("a bad call"));
            }
            call.task().post(&PBox::write(to, call.arg())).unwrap();
        });
        let signal = target.signal(spec).unwrap();
        for arg in [0, 42] {
            assert_eq!(raise(sender, signal.handle(), arg), 1);
        }
        answers.wait_flag(0, 42, HANG).unwrap();
    });
}

/// A handler that owns a region keeps the task alive, and the task keeps the handler.
#[test]
fn closing_a_task_drops_its_registered_handlers() {
    let cluster = Cluster::start(config(Link::Ethernet).nodes(1));
    for via in Via::BOTH {
        let (task, (log, runs)) = (cluster.attach(1, via), mpsc::channel());
        let region = task.export(8).unwrap();
        let handler = move |_: &Call<'_>| _ = log.send(region.len());
        task.register_handler(handler).unwrap();
        task.close().unwrap();
        assert_eq!(runs.try_recv(), Err(mpsc::TryRecvError::Disconnected));
    }
}
