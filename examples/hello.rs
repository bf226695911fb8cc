//! Rank 0 writes a greeting into every other rank's memory, and then raises a flag there.
//!
//! ```text
//! mbcfctl lab -- mbcfctl run -n 3 hello
//! ```

use std::time::Duration;

use mbcf_user::Job;

/// A 32-bit flag, then the text.
const TEXT: usize = 4;

fn main() -> anyhow::Result<()> {
    let job = Job::join()?;
    let task = job.task();
    // Every rank exports alike, so the mailbox has the same address in all of them.
    let mailbox = task.export(64)?;
    job.barrier()?;

    if job.rank() == 0 {
        let text = format!("hello from node {}", task.node());
        for rank in 1..job.size() {
            let theirs = job.at(rank, mailbox.handle())?;
            task.write_flag(theirs.at(TEXT), &text, theirs, 1)?;
        }
        println!("rank 0 has greeted {} others", job.size() - 1);
    } else {
        mailbox.wait_flag(0, 1, Duration::MAX)?;
        let text = String::from_utf8(mailbox.to_vec(TEXT..))?;
        let text = text.trim_end_matches('\0');
        println!("rank {} on node {}: {text}", job.rank(), task.node());
    }
    Ok(())
}
