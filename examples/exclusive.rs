//! Rank 0 exports a region to rank 1 alone, with a handler for the writes that ask for it.
//!
//! ```text
//! mbcfctl lab -- mbcfctl run -n 3 exclusive
//! ```

use std::sync::mpsc;

use mbcf_user::{Job, PBox, Rights};

fn main() -> anyhow::Result<()> {
    let job = Job::join()?;
    let (task, rank) = (job.task(), job.rank());
    let peer = job.at(1, task.export(1)?.handle())?;
    // Every rank exports one, so that each knows the address of rank 0's.
    let region = task.export_to(peer, 64, Rights::WRITE)?;
    let (ring, bell) = mpsc::channel();
    region.on_notify(move |_, range| _ = ring.send(range))?;
    let theirs = job.at(0, region.handle())?;
    job.barrier()?;

    if rank == 0 {
        let range = bell.recv()?;
        let text = String::from_utf8(region.to_vec(..range.end))?;
        println!("rank 0 was told of bytes {range:?}, and has {text:?}");
        region.revoke()?;
    } else if rank == 1 {
        task.post(&PBox::write(theirs, "quiet, "))?;
        task.post(&PBox::write_notify(theirs.at(7), "then loud"))?;
    } else if task.write(theirs, "me too").is_err() {
        println!("rank {rank} has the key, and is refused");
    }
    job.barrier()?;

    if rank == 1 && task.write(theirs, "again").is_err() {
        println!("rank 1 is refused after the revocation");
    }
    Ok(job.barrier()?)
}
