//! The job: ranks and the barrier.

use std::ffi::c_int;

use mbcf_user::Job;

use crate::instance::call;

#[unsafe(no_mangle)]
extern "C" fn mbcf_rank() -> c_int {
    call(-1, |instance| {
        Ok(instance.job.as_ref().map_or(0, Job::rank) as c_int)
    })
}

#[unsafe(no_mangle)]
extern "C" fn mbcf_size() -> c_int {
    call(-1, |instance| {
        Ok(instance.job.as_ref().map_or(1, Job::size) as c_int)
    })
}

#[unsafe(no_mangle)]
extern "C" fn mbcf_barrier() -> c_int {
    call(-1, |instance| {
        let passed = match &instance.job {
            Some(job) => job.barrier(),
            None => instance.task.fence(),
        };
        instance.failures.report(passed).map(|()| 0)
    })
}
