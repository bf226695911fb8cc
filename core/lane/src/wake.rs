//! Wakes a task that is waiting for what has just happened.

use mbcf_os::futex;
use mbcf_os::socket::Connection;
use mbcf_shm::port::Port;
use mbcf_shm::wake::Events;

/// Wakes the task's sleeping threads if any waits for one of `events`. Returns whether it did.
#[inline]
pub fn threads(port: &Port, events: Events) -> bool {
    let wanted = port.sleepers().take(events);
    if wanted {
        port.generation().advance();
        futex::wake_all(port.generation().0);
    }
    wanted
}

/// Ends a turn of the daemon's on `core`, and wakes the threads that wait for that. Returns whether any did.
#[inline]
pub fn end_turn(port: &Port, core: u16) -> bool {
    let is_awaited = port.turns().end(core);
    if is_awaited {
        futex::wake_all(port.turns().last);
    }
    is_awaited
}

/// Makes the task's event descriptor readable if it is armed for one of `events`.
#[inline]
pub fn descriptor<'a>(
    port: &Port,
    events: Events,
    socket: impl FnOnce() -> Option<&'a Connection>,
) {
    if port.armed().take(events)
        && let Some(socket) = socket()
    {
        // A socket that is full is readable already.
        _ = socket.send(&[0], &[]);
    }
}
