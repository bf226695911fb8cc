use std::time::Duration;

use mbcf_os::process::*;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal, raise};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork};

use crate::support::is_ready;

isolated!(
    only_a_child_counts_a_fork,
    the_file_limit_is_raised,
    termination_is_an_event
);

fn only_a_child_counts_a_fork() {
    watch_forks();
    watch_forks();
    // SAFETY: the child reads an atomic and exits.
    match unsafe { fork() }.unwrap() {
        // SAFETY: `_exit` runs nothing of ours.
        ForkResult::Child => unsafe { libc::_exit(forks() as i32) },
        ForkResult::Parent { child } => {
            assert_eq!(waitpid(child, None), Ok(WaitStatus::Exited(child, 1)))
        }
    }
    assert_eq!(forks(), 0);
}

fn the_file_limit_is_raised() {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, 20, hard).unwrap();
    raise_file_limit();
    assert_eq!(getrlimit(Resource::RLIMIT_NOFILE), Ok((hard, hard)));
}

fn termination_is_an_event() {
    let termination = Termination::new().unwrap();
    assert!(!is_ready(&termination));
    raise(Signal::SIGTERM).unwrap();
    assert!(is_ready(&termination));
}

#[test]
fn a_thread_can_be_set_apart() {
    let thread = std::thread::spawn(|| {
        block_signals_on_this_thread();
        let blocked = SigSet::thread_get_mask().unwrap();
        assert!(blocked.contains(Signal::SIGALRM) && !blocked.contains(Signal::SIGSEGV));

        let cpu = *allowed_cpus().last().unwrap();
        pin_to_cpu(cpu).unwrap();
        assert_eq!(allowed_cpus(), [cpu]);
        assert!(
            pin_to_cpu(1 << 20)
                .unwrap_err()
                .to_string()
                .contains("choose one of")
        );

        set_timer_slack(Duration::ZERO);
        assert_eq!(nix::sys::prctl::get_timerslack(), Ok(1));
    });
    thread.join().unwrap();
}

#[test]
fn a_time_slice_keeps_the_nice_value() {
    fn nice_and_slice() -> (i32, u64) {
        // SAFETY: the structure holds only integers, and the kernel is told its size.
        unsafe {
            let mut found: libc::sched_attr = std::mem::zeroed();
            assert_eq!(
                libc::syscall(
                    libc::SYS_sched_getattr,
                    0,
                    &raw mut found,
                    size_of_val(&found),
                    0
                ),
                0
            );
            (found.sched_nice, found.sched_runtime)
        }
    }
    let thread = std::thread::spawn(|| {
        // SAFETY: the call takes no pointer, and on Linux affects only this thread.
        unsafe { libc::nice(3) };
        let (nice, default) = nice_and_slice();
        set_time_slice(Some(Duration::from_micros(200)));
        // Kernels without custom slices always report 0.
        assert_eq!(
            nice_and_slice(),
            (nice, if default == 0 { 0 } else { 200_000 })
        );
        set_time_slice(None);
        assert_eq!(nice_and_slice(), (nice, default));
    });
    thread.join().unwrap();
}

#[test]
fn groups_are_found_by_name_or_number() {
    assert_eq!(
        (group_id("root").unwrap(), group_id("4242").unwrap()),
        (0, 4242)
    );
    assert!(
        group_id("no-such-group")
            .unwrap_err()
            .to_string()
            .contains("no-such-group")
    );
}

#[test]
fn random_numbers_differ() {
    assert_ne!(random_u64(), random_u64());
}
