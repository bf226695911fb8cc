//! On one tokio thread, every rank answers questions while it asks its own.
//!
//! ```text
//! mbcfctl lab -- mbcfctl run -n 3 tokio-squares
//! ```

use std::time::Duration;

use anyhow::{Context, Result};
use mbcf_user::{Fifo, Handle, Job, PBox, Task};
use tokio::time::timeout;

const QUESTIONS: u64 = 100;

/// A question is a number, and where to write its square.
async fn answer(task: Task, mut inbox: Fifo) -> Result<()> {
    for _ in 0..QUESTIONS {
        let record = inbox.recv_async().await?;
        let number = u64::from_le_bytes(record.array(0).context("no number")?);
        let back = Handle::from_bytes(record.array(8).context("no handle")?);
        let reply = PBox::write_flag(back.at(8), number * number, back, number as u32);
        task.call_async(&reply).await?;
    }
    Ok(())
}

async fn ask(task: &Task, inbox: Handle) -> Result<u64> {
    let (reply, mut sum) = (task.export(16)?, 0);
    for number in 1..=QUESTIONS {
        let question = [&number.to_le_bytes()[..], &reply.handle().to_bytes()].concat();
        task.send_async(inbox, question).await?;
        timeout(
            Duration::from_secs(30),
            reply.wait_flag_async(0, number as u32),
        )
        .await??;
        sum += reply
            .atomic_u64(8)
            .load(std::sync::atomic::Ordering::Acquire);
    }
    Ok(sum)
}

fn main() -> Result<()> {
    // Joining and barriers block, so they stay outside the runtime.
    let job = Job::join()?;
    let inbox = job.task().fifo(4096)?;
    let next = (job.rank() + 1) % job.size();
    let theirs = job.at(next, inbox.handle())?;
    job.barrier()?;

    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .build()?;
    let answering = runtime.spawn(answer(job.task().clone(), inbox));
    let sum = runtime.block_on(ask(job.task(), theirs))?;
    runtime.block_on(answering)??;
    println!("rank {}: rank {next}'s squares add up to {sum}", job.rank());
    Ok(job.barrier()?)
}
