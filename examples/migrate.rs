//! Rank 0's counter and FIFO move to rank 1, while the other ranks go on using them.
//!
//! ```text
//! mbcfctl lab -- mbcfctl run -n 3 migrate
//! ```

use std::sync::atomic::Ordering::Acquire;
use std::time::Duration;

use anyhow::{Result, ensure};
use mbcf_migrate::{Follower, Host, migrate};
use mbcf_user::{Job, Options, PBox, Task};

const MINUTE: Duration = Duration::from_secs(60);
const RECORDS: usize = 1000;
const BEFORE: usize = 300;

fn main() -> Result<()> {
    let job = Job::join()?;
    ensure!(job.size() >= 3, "run it with three ranks or more");
    match job.rank() {
        0 => leave()?,
        1 => take_over((job.size() - 2) * RECORDS)?,
        _ => feed(job.task())?,
    }
    Ok(job.barrier()?)
}

fn leave() -> Result<()> {
    let task = Task::attach()?;
    let (counter, mut inbox) = (task.export(8)?, task.fifo(1024)?);
    task.directory().publish("counter", counter.handle())?;
    task.directory().publish("inbox", inbox.handle())?;
    for _ in 0..BEFORE {
        inbox.recv()?;
    }
    migrate(&task, "spare", BEFORE.to_string().as_bytes(), MINUTE)?;
    println!("left node {} after {BEFORE} records", task.node());
    Ok(())
}

fn take_over(total: usize) -> Result<()> {
    let arrival = Host::open(&Options::new(), "spare")?.accept(MINUTE)?;
    let directory = arrival.task.directory();
    let counter = arrival.region(directory.lookup("counter")?)?;
    let mut inbox = arrival.fifo(directory.lookup("inbox")?)?;
    let received: usize = str::from_utf8(&arrival.state)?.parse()?;
    for _ in received..total {
        inbox.recv()?;
    }
    let (node, count) = (arrival.task.node(), counter.atomic_u64(0).load(Acquire));
    println!("on node {node}: {total} records, and a count of {count}");
    Ok(())
}

fn feed(task: &Task) -> Result<()> {
    let mut counter = Follower::new(task, "counter", MINUTE)?;
    let mut inbox = Follower::new(task, "inbox", MINUTE)?;
    for _ in 0..RECORDS {
        counter.call(|at| PBox::fetch_add(at, 1u64))?;
        inbox.send(b"a record")?;
    }
    Ok(())
}
