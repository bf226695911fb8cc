//! Rank 0 has rank 1's greeting copied to rank 2. The data does not pass through rank 0.
//!
//! ```text
//! mbcfctl lab -- mbcfctl run -n 3 copy
//! ```

use std::sync::atomic::Ordering::Acquire;
use std::time::Duration;

use mbcf_user::Job;

const GREETING: &str = "hello from rank 1";

fn main() -> anyhow::Result<()> {
    let job = Job::join()?;
    let task = job.task();
    let (text, arrivals) = (task.export(GREETING.len())?, task.export(8)?);
    if job.rank() == 1 {
        text.write(0, GREETING.as_bytes());
    }
    job.barrier()?;

    if job.rank() == 0 {
        let (from, to) = (job.at(1, text.handle())?, job.at(2, text.handle())?);
        let notify = job.at(2, arrivals.handle())?;
        task.copier()?
            .start(from, to, text.len(), Some(notify))?
            .wait()?;
        println!("rank 0 has ordered a copy");
    } else if job.rank() == 2 {
        task.wait_until(Duration::MAX, || arrivals.atomic_u64(0).load(Acquire) == 1)?;
        println!("rank 2 has {:?}", String::from_utf8(text.to_vec(..))?);
    }
    Ok(job.barrier()?)
}
