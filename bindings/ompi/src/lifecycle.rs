//! The start and the end of MPI.

use std::cell::Cell;
use std::env;
use std::ffi::{c_char, c_int, c_uint};
use std::sync::OnceLock;

use crate::choice::{self, Choice};
use crate::mpi::{self, Handle, SUCCESS, THREAD_MULTIPLE};
use crate::symbols::{import, interpose};
use crate::{blocking, completion, kallsyms, offset};

static CHOICE: OnceLock<Choice> = OnceLock::new();

/// `None` until Open MPI has started, and under another MPI.
pub(crate) fn choice() -> Option<&'static Choice> {
    CHOICE.get()
}

pub(crate) fn provider_matches() -> bool {
    choice().is_some_and(|choice| choice.provider_matches)
}

/// Open MPI reads its settings once, in whichever call starts it.
fn start(threads: bool) {
    let Some(version) = mpi::version() else {
        return;
    };
    CHOICE.get_or_init(|| {
        let level = env::var("OMPI_MPI_THREAD_LEVEL").unwrap_or_default();
        let threads = threads || level.parse() == Ok(THREAD_MULTIPLE);
        let choice = choice::choose(version, threads, |name| env::var(name).ok());
        for (name, value) in &choice.settings {
            // SAFETY: Open MPI sets variables in this same call, so no thread may be reading them.
            unsafe { env::set_var(name, value) };
        }
        choice
    });
}

/// Runs `MPI_Init` or `MPI_Init_thread`.
fn initialize(threads: bool, init: impl FnOnce() -> c_int) -> c_int {
    start(threads);
    let code = match choice().is_some_and(|choice| !choice.settings.is_empty()) {
        true => kallsyms::hidden(init),
        false => init(),
    };
    if code == SUCCESS && provider_matches() {
        // SAFETY: this is that moment.
        unsafe { offset::mend() };
    }
    if code == SUCCESS && choice().is_some_and(|choice| choice.threads_share_provider) {
        // SAFETY: likewise.
        unsafe {
            completion::mend();
            blocking::mend();
        }
    }
    code
}

type Arguments = *mut *mut *mut c_char;

interpose! {
    fn MPI_Init(count: *mut c_int, arguments: Arguments) via next {
        // SAFETY: the caller's own call.
        initialize(false, || unsafe { next(count, arguments) })
    }
}

interpose! {
    fn MPI_Init_thread(count: *mut c_int, arguments: Arguments, level: c_int, given: *mut c_int) via next {
        // SAFETY: the caller's own call.
        initialize(level == THREAD_MULTIPLE, || unsafe { next(count, arguments, level, given) })
    }
}

// These two may come first. MPI_Init_thread may yet follow, so they must allow for threads.
interpose! {
    fn MPI_T_init_thread(level: c_int, given: *mut c_int) via next {
        start(true);
        // SAFETY: the caller's own call.
        unsafe { next(level, given) }
    }
}

interpose! {
    fn MPI_Session_init(info: Handle, handler: Handle, session: *mut Handle) via next {
        start(true);
        // SAFETY: the caller's own call.
        unsafe { next(info, handler, session) }
    }
}

#[derive(Clone, Copy)]
enum Ending {
    World,
    Session,
}

thread_local! {
    /// What this thread is finalizing.
    static ENDING: Cell<Option<Ending>> = const { Cell::new(None) };
}

fn end(what: Ending, finalize: impl FnOnce() -> c_int) -> c_int {
    let before = ENDING.replace(choice().map(|_| what));
    let code = finalize();
    ENDING.set(before);
    code
}

interpose! {
    fn MPI_Finalize() via next {
        // SAFETY: the caller's own call.
        end(Ending::World, || unsafe { next() })
    }
}

interpose! {
    fn MPI_Session_finalize(session: *mut Handle) via next {
        // SAFETY: the caller's own call.
        end(Ending::Session, || unsafe { next(session) })
    }
}

/// `btl/ofi` sleeps for a second when it closes, for the sake of another provider.
#[unsafe(no_mangle)]
extern "C-unwind" fn sleep(seconds: c_uint) -> c_uint {
    import!(fn next(seconds: c_uint) = "sleep", true);
    let is_closing = match ENDING.get() {
        None => false,
        Some(Ending::Session) => true,
        // The program's own callbacks run first, while MPI does not yet count as finalized.
        Some(Ending::World) => {
            let mut finalized = 0;
            // SAFETY: this may be called at any time.
            unsafe { mpi::finalized(&mut finalized) };
            finalized != 0
        }
    };
    match is_closing && seconds == 1 {
        true => 0,
        // SAFETY: it takes only a number.
        false => unsafe { next(seconds) }.cast_unsigned(),
    }
}
