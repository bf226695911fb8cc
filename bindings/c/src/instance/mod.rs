//! The process's one task, from `mbcf_init` to `mbcf_finalize`.

mod failures;
mod heap;
mod unblocking;

use std::collections::{HashMap, VecDeque};
use std::ffi::c_int;
use std::ptr;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{AcqRel, Acquire};
use std::sync::{Arc, Mutex, Once};
use std::time::Duration;

use mbcf_os::process::{forks, watch_forks};
use mbcf_user::dir::Memory;
use mbcf_user::raw::{self, lock};
use mbcf_user::{Fence, Job, Notice, Task};

use crate::error::{Error, Result, attempt};
use failures::Failures;
use heap::Heap;
use unblocking::Unblocking;

/// How long a process that exits without `mbcf_finalize` waits for its operations: the default of
/// the daemon's peer timeout.
const LINGER: Duration = Duration::from_secs(10);

pub(crate) struct Instance {
    pub task: Task,
    /// `None` in a rank's forked child, which is a job of one.
    pub job: Option<Job>,
    pub heap: Heap,
    pub failures: Failures,
    pub unblocking: Unblocking,
    /// By the logical address of a signal: the offset that `mb_signal_flag_reset` last gave it, if not 0.
    pub signal_offsets: Mutex<HashMap<u64, u64>>,
    /// By pointer: the memory from `MDIR_ALLOC_MEM` that no entry has taken over.
    pub allocations: Mutex<HashMap<usize, Memory>>,
    /// Records of the task queue that did not fit the buffer they were read into.
    pub unread: Mutex<VecDeque<Notice>>,
}

/// What one process keeps. A forked child makes its own and never touches its parent's, whose
/// locks may be held by threads that the child does not have.
struct Process {
    forks: u32,
    /// An ancestor has used the library, so the rank in the environment is not ours.
    is_forked: bool,
    /// Held while the instance is made or ended.
    changing: Mutex<()>,
    /// Each call holds a clone, so that `mbcf_finalize` frees nothing under another thread.
    instance: Mutex<Option<Arc<Instance>>>,
}

/// Null, or a box that is never freed.
static PROCESS: AtomicPtr<Process> = AtomicPtr::new(ptr::null_mut());

impl Process {
    #[inline]
    fn existing() -> Option<&'static Self> {
        // SAFETY: see `PROCESS`.
        unsafe { PROCESS.load(Acquire).as_ref() }.filter(|process| process.forks == forks())
    }

    fn get() -> &'static Self {
        watch_forks();
        loop {
            let before = PROCESS.load(Acquire);
            if let Some(process) = Self::existing() {
                return process;
            }
            let fresh = Box::leak(Box::new(Self {
                forks: forks(),
                is_forked: !before.is_null(),
                changing: Mutex::default(),
                instance: Mutex::default(),
            }));
            _ = PROCESS.compare_exchange(before, fresh, AcqRel, Acquire);
        }
    }
}

impl Instance {
    #[inline]
    pub fn current() -> Result<Arc<Self>> {
        let instance = Process::existing().and_then(|process| lock(&process.instance).clone());
        instance.ok_or_else(|| {
            Error::new("this process has no task; call mbcf_init first, and again after fork")
        })
    }

    fn attach(alone: bool) -> Result<Self> {
        let job = (!alone).then(Job::join).transpose()?;
        let task = match &job {
            Some(job) => job.task().clone(),
            None => Task::attach()?,
        };
        task.add_task(task.node(), task.id())?;
        raw::watch_daemon(&task)?;
        Ok(Self {
            heap: Heap::new(task.clone()),
            failures: Failures::new(task.clone()),
            unblocking: Unblocking::new(task.clone()),
            signal_offsets: Mutex::default(),
            allocations: Mutex::default(),
            unread: Mutex::default(),
            task,
            job,
        })
    }
}

/// Runs a call that needs the task. An error with no code of its own gives `failed`.
#[inline]
pub(crate) fn call<T: From<c_int>>(failed: c_int, body: impl FnOnce(&Instance) -> Result<T>) -> T {
    attempt(|| body(&*Instance::current()?)).unwrap_or_else(|code| code.unwrap_or(failed).into())
}

/// As [`call`], where every error gives `failed`.
#[inline]
pub(crate) fn call_or<T>(failed: T, body: impl FnOnce(&Instance) -> Result<T>) -> T {
    attempt(|| body(&*Instance::current()?)).unwrap_or(failed)
}

#[unsafe(no_mangle)]
extern "C" fn mbcf_init() -> c_int {
    static AT_EXIT: Once = Once::new();
    let outcome = attempt(|| {
        let process = Process::get();
        let _changing = lock(&process.changing);
        if lock(&process.instance).is_none() {
            let instance = Instance::attach(process.is_forked)?;
            *lock(&process.instance) = Some(Arc::new(instance));
            // SAFETY: the library is never unloaded.
            AT_EXIT.call_once(|| _ = unsafe { libc::atexit(linger) });
        }
        Ok(0)
    });
    outcome.unwrap_or(-1)
}

#[unsafe(no_mangle)]
extern "C" fn mbcf_finalize() -> c_int {
    let outcome = attempt(|| {
        let instance = Instance::current()?;
        // Handlers can still use the library while we wait.
        let fenced = instance.failures.report(instance.task.fence());
        let process = Process::get();
        let _changing = lock(&process.changing);
        lock(&process.instance).take_if(|current| Arc::ptr_eq(current, &instance));
        fenced.and(instance.failures.report(instance.task.clone().close()))
    });
    outcome.map_or(-1, |()| 0)
}

/// The guide's programs send and then exit, which on a direct lane would end the engine too soon.
/// The memory stays, since other threads may still be using it.
extern "C" fn linger() {
    _ = attempt(|| {
        let task = Instance::current()?.task.clone();
        match task.fence_on(Fence::ALL, LINGER) {
            Err(mbcf_user::Error::TimedOut) => Ok(()),
            _ => Ok(task.close()?),
        }
    });
}
