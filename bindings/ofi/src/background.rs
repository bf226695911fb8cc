//! The thread that makes progress while the program does not.
//!
//! Peers flag the records that cannot wait for the program's next call, and the thread sleeps until
//! one of those arrives. A program that exchanges only short messages therefore never wakes it.
//! If it wakes and finds the program polling, it sleeps on a timer instead, so that a stream of
//! such records does not wake it for each.

use std::time::Duration;

use mbcf_engine::Nanos;
use mbcf_lane::now;
use mbcf_match::Error;
use mbcf_os::process;
use mbcf_shm::wake::Events;
use mbcf_user::Task;

use crate::state::try_lock;

/// The first and the longest time between checks that the program still polls. Each check takes
/// some 5 µs of its core, so they grow rarer while it does.
const TICKS: [Duration; 2] = [Duration::from_micros(100), Duration::from_millis(2)];

/// The longest sleep. Nothing wakes the thread when a peer's FIFO refuses a record that the program
/// sent, and this is also the longest that the protocol waits to repeat one.
const IDLE: Duration = Duration::from_millis(20);

/// The shortest that Linux grants. With it, the scheduler lets the thread in as soon as it wakes.
const TIME_SLICE: Duration = Duration::from_micros(100);

/// Its calls do not recurse, and an address space may be limited.
const STACK: usize = 256 * 1024;

/// Starts the thread, which ends when the task is closed.
pub(crate) fn spawn(task: Task) -> Result<(), String> {
    let thread = std::thread::Builder::new().name("mbcf-progress".into());
    let spawned = thread.stack_size(STACK).spawn(move || run(&task));
    spawned.map(drop).map_err(|error| {
        format!("cannot start a thread ({error}); raise `ulimit -u` or `ulimit -v`")
    })
}

fn run(task: &Task) {
    process::block_signals_on_this_thread();
    process::set_time_slice(Some(TIME_SLICE));
    let [first, longest] = TICKS;
    let (mut tick, mut looks, mut wakes) = (first, 0, task.wake_count());
    loop {
        let attached = match task.check_daemon() {
            Err(mbcf_user::Error::Closed) => return,
            attached => attached.map_err(Error::from),
        };
        let was_woken = std::mem::replace(&mut wakes, task.wake_count()) != wakes;
        if serve(task, &mut looks, attached, wakes) {
            tick = first;
        } else if was_woken {
            std::thread::sleep(tick);
            tick = (tick * 2).min(longest);
        } else {
            tick = first;
            task.park(Events::WAKEUP, IDLE, || task.wake_count() != wakes);
        }
    }
}

/// Makes progress, and sleeps until there may be more to make. Returns false at once if the program
/// has made any since it had had that many `looks`.
fn serve(task: &Task, looks: &mut u64, attached: Result<(), Error>, wakes: u32) -> bool {
    let Some(mut state) = try_lock() else {
        return false;
    };
    if std::mem::replace(looks, state.activity.looks) != *looks {
        return false;
    }
    task.hand_over();
    let (ended, time) = (task.ended(), now());
    if state.advance_fully(&attached.map(|()| time)) {
        return true;
    }
    let (mut events, mut deadline) = (Events::WAKEUP, time + Nanos::from(IDLE));
    for (_, endpoint) in &state.endpoints {
        if endpoint.inner.is_busy() {
            events |= Events::COMPLETION;
            deadline = deadline.min(endpoint.inner.deadline());
        }
    }
    drop(state);
    task.park(events, (deadline - time).into(), || {
        task.wake_count() != wakes || task.ended() != ended
    });
    true
}
