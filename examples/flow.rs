//! Rank 0 feeds every other rank, and suspends its flow to rank 1 until the rest have had all.
//!
//! ```text
//! mbcfctl lab -- mbcfctl run -n 3 flow
//! ```

use std::time::Duration;

use mbcf_user::{Job, PBox, Result};

const RECORDS: u32 = 5000;

fn main() -> anyhow::Result<()> {
    let job = Job::join()?;
    anyhow::ensure!(job.size() >= 2, "run it with two ranks or more");
    let mut inbox = job.task().fifo(128 * 1024)?;
    job.barrier()?;

    if job.rank() == 0 {
        let inboxes = (1..job.size()).map(|rank| job.at(rank, inbox.handle()));
        let flows = inboxes.map(|inbox| inbox.map(|inbox| (inbox, job.task().flow(inbox))));
        let flows = flows.collect::<Result<Vec<_>>>()?;
        let (_, slow) = &flows[0];
        slow.suspend()?;
        for number in 0..RECORDS {
            for (inbox, flow) in &flows {
                flow.post(&PBox::fifo(*inbox, number))?;
            }
        }
        for (_, flow) in &flows[1..] {
            flow.fence(Duration::MAX)?;
        }
        println!("{} held for rank 1", slow.backlog()?.held.operations);
        slow.resume()?;
        slow.fence(Duration::MAX)?;
    } else {
        for number in 0..RECORDS {
            anyhow::ensure!(inbox.recv()?.array(0) == Some(number.to_le_bytes()));
        }
        println!("rank {} has {RECORDS} in order", job.rank());
    }
    Ok(job.barrier()?)
}
