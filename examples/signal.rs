//! A signal runs a handler in rank 0, which answers each caller with the square of its argument.
//!
//! ```text
//! mbcfctl lab -- mbcfctl run -n 4 signal
//! ```

use mbcf_user::{Call, Handle, Job, PBox, Result, SignalSpec};

fn main() -> anyhow::Result<()> {
    let job = Job::join()?;
    let task = job.task();
    let mut answers = task.fifo(64)?;
    let ours = answers.handle();
    let square = task.signal(SignalSpec::program(move |call| {
        if let Err(error) = answer(call, ours) {
            eprintln!("signal: {error}");
        }
    }))?;
    job.barrier()?;

    let number = job.rank() as u32 + 10;
    task.call(&PBox::signal(job.at(0, square.handle())?, number))?;
    let answer = answers.recv()?.array(0).map_or(0, u64::from_le_bytes);
    println!("rank {}: {number} squared is {answer}", job.rank());

    // Handlers run on a thread of the library's, so rank 0 goes on answering while it waits here.
    Ok(job.barrier()?)
}

/// The caller's FIFO has the same address and key as ours.
fn answer(call: &Call<'_>, ours: Handle) -> Result<()> {
    let caller = call.sender();
    let theirs = Handle::new(
        caller.node,
        caller.task,
        ours.key(),
        ours.addr(),
        ours.size(),
    );
    call.task().send(theirs, u64::from(call.arg()).pow(2))
}
