//! The logical task table, task queues, STOP, kernel commands and keys.

use std::sync::mpsc;
use std::time::Duration;

use mbcf_lab::{Lab, Link};
use mbcf_user::{
    Error, Fault, Handle, Key, LogicalTask, NodeId, Op, PBox, Region, SignalSpec, Task, TaskId,
};

use crate::support::*;

/// Runs `test` on a sender and a target: on two nodes, on one, and on direct lanes.
fn on_every_path(test: impl Fn(&Task, &Region)) {
    let lab = lab(2);
    for (node, direct) in [(2, false), (1, false), (2, true)] {
        let [sender, target] =
            [1, node].map(|node| options(&lab, node).direct(direct).attach().unwrap());
        test(&sender, &target.export(64).unwrap());
    }
}

#[test]
fn the_logical_table_gives_out_the_lowest_free_number() {
    on_every_path(|task, region| {
        let target = region.task();
        let add = |node| task.add_task(NodeId(node), TaskId(1)).unwrap().0;
        assert_eq!([7, 8, 7, 9].map(add), [0, 1, 0, 2]);
        assert_eq!(task.remove_task(LogicalTask(1)).unwrap().node, NodeId(8));
        assert!(matches!(
            task.remove_task(LogicalTask(1)),
            Err(Error::NoLogicalTask(_))
        ));

        let number = task.add_task(target.node(), target.id()).unwrap();
        assert_eq!(number, LogicalTask(1));
        task.write(
            task.handle_of(number, target.key(), region.addr()).unwrap(),
            "hi",
        )
        .unwrap();
        assert_eq!(region.to_vec(..2), b"hi");
    });
}

#[test]
fn a_fifo_enrols_a_sender_only_if_both_sides_ask() {
    on_every_path(|sender, region| {
        let mut fifo = region.task().fifo(256).unwrap();
        let plain = PBox::fifo(fifo.handle(), "x");
        let asking = plain.clone().enroll();
        let known = Some(LogicalTask(0));
        for (allows, pbox, number) in [
            (false, &asking, None),
            (true, &plain, None),
            (true, &asking, known),
            (false, &plain, known),
        ] {
            fifo.set_enrolling(allows);
            sender.call(pbox).unwrap();
            assert_eq!(fifo.recv().unwrap().logical_sender(), number);
        }
        assert_eq!(
            region.task().physical_task(LogicalTask(0)).unwrap().task,
            sender.id()
        );
    });
}

#[test]
fn a_signal_enrols_a_sender_only_if_both_sides_ask() {
    on_every_path(|sender, region| {
        let (report, reports) = mpsc::channel();
        let spec = SignalSpec::program(move |call| report.send(call.logical_sender()).unwrap());
        let [closed, open] =
            [spec.clone(), spec.enrolling()].map(|spec| region.task().signal(spec).unwrap());
        let raise = |pbox: PBox<'_>| {
            sender
                .call(&pbox)
                .map(|_| reports.recv_timeout(HANG).unwrap())
                .unwrap()
        };
        assert_eq!(raise(PBox::signal(closed.handle(), 0_u32).enroll()), None);
        assert_eq!(raise(PBox::signal(open.handle(), 0_u32)), None);
        assert_eq!(
            raise(PBox::signal(open.handle(), 0_u32).enroll()),
            Some(LogicalTask(0))
        );
    });
}

#[test]
fn the_task_queue_enrols_and_close_and_task_end_undo_that() {
    on_every_path(|sender, region| {
        let (target, handle) = (region.task(), region.handle());
        for farewell in [PBox::close(handle), PBox::task_end(handle)] {
            assert_eq!(
                sender
                    .call(&PBox::task_queue(handle, &[7; 5000]))
                    .unwrap()
                    .status(),
                1
            );
            sender.call(&farewell).unwrap();
            let hello = target.recv_notice(HANG).unwrap();
            assert_eq!(
                (hello.op, hello.sender.task, hello.data),
                (Op::TaskQueue, sender.id(), vec![7; 5000])
            );
            assert_eq!(
                target.logical_task(sender.node(), sender.id()),
                Some(LogicalTask(0))
            );
            let last = target.recv_notice(HANG).unwrap();
            assert_eq!((last.op, last.logical), (farewell.op(), hello.logical));
            assert_eq!(target.logical_task(sender.node(), sender.id()), None);
        }
        assert!(matches!(
            target.recv_notice(Duration::ZERO),
            Err(Error::TimedOut)
        ));

        let large = PBox::task_queue(handle, &[0; 65_536]);
        let full = (0..5).find_map(|_| sender.call(&large).err()).unwrap();
        assert_eq!(full.fault().unwrap().status_word(Op::TaskQueue), -1);
        let daemon = Handle::new(target.node(), TaskId::SERVICE, Key(0), 0, 0);
        assert_eq!(
            fault(sender.call(&PBox::task_queue(daemon, "x"))).status_word(Op::TaskQueue),
            -2
        );
    });
}

#[test]
fn a_stopped_task_refuses_operations_until_each_stopper_has_resumed_it() {
    on_every_path(|sender, region| {
        let handle = region.handle();
        let call = |pbox: PBox<'_>| sender.call(&pbox).unwrap();
        call(PBox::stop(handle));
        assert_eq!(fault(sender.write(handle, "no")), Fault::Stopped);
        call(PBox::kernel_stop(handle));
        call(PBox::resume(handle));
        assert_eq!(fault(sender.fetch_add(handle, 1)), Fault::Stopped);
        assert_eq!(call(PBox::kernel_swap_if_zero(handle, 5_u64)).value(), 0);
        assert_eq!(call(PBox::kernel_swap_if_zero(handle, 6_u64)).value(), 5);
        call(PBox::kernel_resume(handle));
        assert_eq!(sender.fetch_add(handle, 1).unwrap(), 5);
    });
}

#[test]
fn a_ctx_write_reaches_another_task_only_through_a_privileged_one() {
    let lab = lab(2);
    let (sender, agent) = (attach(&lab, 1), attach(&lab, 2));
    let [target, humble] = [(); 2].map(|()| options(&lab, 2).unprivileged().attach().unwrap());
    let region = target.export(8192).unwrap();
    let via = |task: &Task| Handle::new(task.node(), task.id(), task.key(), region.addr(), 0);

    assert_eq!(
        fault(sender.call(&PBox::write_context(via(&humble), target.id(), "no"))),
        Fault::Privileged
    );
    assert_eq!(
        fault(sender.call(&PBox::write_context(via(&agent), TaskId(0x1fff), "no"))),
        Fault::NoSuchTask
    );
    sender
        .post(&PBox::block_write_context(via(&agent), target.id(), &[9; 8192]).wakeup())
        .unwrap();
    assert!(target.sleep(HANG).unwrap());
    assert_eq!(region.to_vec(..), [9; 8192]);
    sender
        .call(&PBox::write_context(via(&target), target.id(), "own"))
        .unwrap();
    assert_eq!(region.to_vec(..4), b"own\x09");
}

fn assert_kernel_commands_are_refused(task: &Task) {
    let region = task.export(8).unwrap();
    let (at, id) = (region.handle(), task.id());
    assert!(!task.is_privileged());
    for pbox in [
        PBox::task_queue(at, "x"),
        PBox::task_end(at),
        PBox::kernel_stop(at),
        PBox::kernel_resume(at),
        PBox::kernel_swap_if_zero(at, 1_u64),
        PBox::write_context(at, id, "x"),
        PBox::block_write_context(at, id, "x"),
    ] {
        assert_eq!(
            fault(task.call(&pbox)).status_word(pbox.op()),
            -13,
            "{pbox}"
        );
    }
}

#[test]
fn only_root_may_send_kernel_commands() {
    let loopback = Lab::start(config(1).link(Link::Loopback)).unwrap();
    as_ordinary_user(&loopback, 1, |options| {
        assert_kernel_commands_are_refused(&options.attach().unwrap())
    });
    let lab = lab(1);
    assert_kernel_commands_are_refused(
        &options(&lab, 1)
            .direct(true)
            .unprivileged()
            .attach()
            .unwrap(),
    );
}

#[test]
fn a_new_key_shuts_old_holders_out() {
    on_every_path(|sender, region| {
        let old = region.handle();
        sender.write(old, "one").unwrap();
        let key = region.task().renew_key().unwrap();
        assert_eq!(fault(sender.write(old, "two")), Fault::WrongKey);
        assert_eq!(
            (region.to_vec(..3), region.handle().key()),
            (b"one".to_vec(), key)
        );
        sender.write(region.handle(), "new").unwrap();
        assert_eq!(region.to_vec(..3), b"new");
    });
}

#[test]
fn only_a_wakeup_ends_a_conditional_sleep() {
    on_every_path(|sender, region| {
        let write = PBox::write(region.handle(), "x");
        sender.call(&write).unwrap();
        assert!(!region.task().sleep(Duration::from_millis(10)).unwrap());
        sender.post(&write.wakeup()).unwrap();
        assert!(region.task().sleep(HANG).unwrap());
    });
}
