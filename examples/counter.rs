//! Every rank counts in rank 0's memory: once with FETCH_ADD, and once under a lock.
//!
//! ```text
//! mbcfctl lab -- mbcfctl run -n 4 counter
//! ```

use std::sync::atomic::Ordering::Acquire;

use mbcf_user::Job;

const ROUNDS: u64 = 100;

// Offsets of 64-bit words.
const ATOMIC: usize = 0;
const LOCK: usize = 8;
const GUARDED: usize = 16;

fn main() -> anyhow::Result<()> {
    let job = Job::join()?;
    let task = job.task();
    let words = task.export(24)?;
    let shared = job.at(0, words.handle())?;
    job.barrier()?;

    for _ in 0..ROUNDS {
        task.fetch_add(shared.at(ATOMIC), 1)?;

        // A read and then a write would lose counts, but for the lock.
        while task.compare_swap(shared.at(LOCK), 0, 1)? != 0 {}
        let mut count = [0; 8];
        task.read(shared.at(GUARDED), &mut count)?;
        task.write(shared.at(GUARDED), u64::from_le_bytes(count) + 1)?;
        task.swap(shared.at(LOCK), 0)?;
    }

    job.barrier()?;
    if job.rank() == 0 {
        let count = |offset| words.atomic_u64(offset).load(Acquire);
        println!(
            "{} by FETCH_ADD, {} under the lock",
            count(ATOMIC),
            count(GUARDED)
        );
    }
    Ok(())
}
