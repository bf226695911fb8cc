//! Each rank posts a barrier and computes while the daemons carry it forward.
//!
//! ```text
//! mbcfctl lab -- mbcfctl run -n 3 overlap
//! ```

use std::sync::atomic::Ordering::Acquire;

use mbcf_user::{Job, PBox};

fn main() -> anyhow::Result<()> {
    let job = Job::join()?;
    let (task, rank) = (job.task(), job.rank());
    let inbox = task.export(8)?;
    job.barrier()?;

    let next = job.at((rank + 1) % job.size(), inbox.handle())?;
    task.post(&PBox::write(next, rank as u64))?;
    job.post_barrier()?;
    // This needs nothing from the others.
    let sum: u64 = (1..=1_000_000).map(std::hint::black_box).sum();
    job.wait_barrier()?;

    let sender = inbox.atomic_u64(0).load(Acquire);
    println!("rank {rank} has summed {sum}, and has heard from rank {sender}");
    Ok(())
}
