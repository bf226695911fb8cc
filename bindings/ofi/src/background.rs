//! The thread that makes progress while the program does not.
//!
//! Peers flag the records that cannot wait for the program's next call, and the thread sleeps until
//! one of those arrives. A program that exchanges only short messages therefore never wakes it.
//! If it wakes and finds the program polling, it sleeps on a timer instead, so that a stream of
//! such records does not wake it for each.

use std::time::Duration;

use mbcf_lane::now;
use mbcf_match::Error;
use mbcf_os::process;
use mbcf_os::thread::Thread;
use mbcf_proto::Nanos;
use mbcf_shm::wake::Events;
use mbcf_user::Task;

use crate::state::{lock, try_lock};

/// The first and the longest time between checks that the program still polls. Each check takes
/// some 5 µs of its core, so they grow rarer while it does.
const TICKS: [Duration; 2] = [Duration::from_micros(100), Duration::from_millis(2)];

/// The longest sleep. Nothing wakes the thread when a peer's FIFO refuses a record that the program
/// sent, and this is also the longest that the protocol waits to repeat one.
const IDLE: Duration = Duration::from_millis(20);

/// Starts the thread, which ends when the task is closed.
pub(crate) fn spawn(task: Task) -> Result<Thread, String> {
    mbcf_os::thread::spawn(c"mbcf-progress", move || run(&task)).map_err(|cause| {
        format!("cannot start a thread ({cause}); raise `ulimit -u` or `ulimit -v`")
    })
}

fn run(task: &Task) {
    process::block_signals_on_this_thread();
    process::set_time_slice(Some(process::SHORTEST_SLICE));
    let [first, longest] = TICKS;
    let (mut tick, mut looks, mut wakes) = (first, 0, task.wake_count());
    loop {
        let attached = match task.check_daemon() {
            Err(mbcf_user::Error::Closed) => return,
            attached => attached.map_err(Error::from),
        };
        let was_woken = std::mem::replace(&mut wakes, task.wake_count()) != wakes;
        let start = now();
        if !serve(task, &mut looks, attached, wakes) {
            if was_woken {
                std::thread::sleep(tick);
                tick = (tick * 2).min(longest);
                continue;
            }
            task.park(Events::WAKEUP, IDLE, || task.wake_count() != wakes);
        }
        // After a short sleep the program is still exchanging long messages, and polling for them.
        if now() - start > longest.into() {
            tick = first;
        }
    }
}

/// Makes progress, and sleeps until there may be more to make. Returns false at once if the program
/// is in a poll, or has made any since it had had that many `looks`.
fn serve(task: &Task, looks: &mut u64, attached: Result<(), Error>, wakes: u32) -> bool {
    let Some(mut state) = try_lock() else {
        return false;
    };
    let has_looked = std::mem::replace(looks, state.activity.looks) != *looks;
    let is_asleep = state.sinks.is_armed();
    if (has_looked || state.activity.pausing > 0) && !is_asleep {
        return false;
    }
    task.hand_over();
    let (ended, time) = (task.ended(), now());
    if state.advance_fully(&attached.map(|()| time)) {
        return true;
    }
    let (mut events, mut deadline) = (Events::WAKEUP, time + Nanos::from(IDLE));
    // A program that sleeps on a descriptor is waiting for any record at all.
    events.set(Events::QUEUE, is_asleep);
    for (_, endpoint) in &state.endpoints {
        if endpoint.inner.is_busy() {
            events |= Events::COMPLETION;
            deadline = deadline.min(endpoint.inner.deadline());
        }
    }
    drop(state);
    let has_records = || lock().any_endpoint(|it| it.inner.has_records());
    task.park(events, (deadline - time).into(), || {
        task.wake_count() != wakes || task.ended() != ended || (is_asleep && has_records())
    });
    true
}
