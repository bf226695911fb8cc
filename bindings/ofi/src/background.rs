//! The thread that makes progress while the program does not.
//!
//! Peers flag the records that cannot wait for the program's next call, and the thread sleeps until
//! one of those arrives. A program that exchanges only short messages therefore never wakes it.
//! If it wakes and finds the program polling, it sleeps on a timer instead, so that a stream of
//! such records does not wake it for each.

use std::ffi::c_void;
use std::mem::MaybeUninit;
use std::time::Duration;

use mbcf_lane::now;
use mbcf_match::Error;
use mbcf_os::process;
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

/// The shortest that Linux grants. With it, the scheduler lets the thread in as soon as it wakes.
const TIME_SLICE: Duration = Duration::from_micros(100);

/// As the standard library's threads have. It also holds the program's thread-local variables.
const STACK: usize = 2 << 20;

/// Starts the thread, which ends when the task is closed.
///
/// It is not one of the standard library's, which call the C library's allocator as they start.
pub(crate) fn spawn(task: Task) -> Result<(), String> {
    extern "C" fn start(task: *mut c_void) -> *mut c_void {
        // SAFETY: `spawn` has given this thread the box.
        run(&unsafe { *Box::from_raw(task.cast::<Task>()) });
        std::ptr::null_mut()
    }
    let (task, mut thread) = (Box::into_raw(Box::new(task)), MaybeUninit::uninit());
    let mut attributes = MaybeUninit::uninit();
    // SAFETY: the attributes are initialised first, and the box is taken back only if the thread
    // never starts.
    unsafe {
        let attributes = attributes.as_mut_ptr();
        libc::pthread_attr_init(attributes);
        libc::pthread_attr_setstacksize(attributes, STACK);
        let code = libc::pthread_create(thread.as_mut_ptr(), attributes, start, task.cast());
        libc::pthread_attr_destroy(attributes);
        if code != 0 {
            drop(Box::from_raw(task));
            let cause = std::io::Error::from_raw_os_error(code);
            return Err(format!(
                "cannot start a thread ({cause}); raise `ulimit -u` or `ulimit -v`"
            ));
        }
        libc::pthread_setname_np(thread.assume_init(), c"mbcf-progress".as_ptr());
        libc::pthread_detach(thread.assume_init());
    }
    Ok(())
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
    task.park(events, (deadline - time).into(), || {
        task.wake_count() != wakes || task.ended() != ended || (is_asleep && lock().has_records())
    });
    true
}
