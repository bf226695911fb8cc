//! Groups: the ranks draw tickets from a replicated roll, announce them, and add them up.
//!
//! ```text
//! mbcfctl lab -- mbcfctl run -n 3 tickets
//! ```

use std::time::Duration;

use mbcf_group::{Event, Group, Member, Object, Replicated};
use mbcf_user::Job;
use serde::{Deserialize, Serialize};

const TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Serialize, Deserialize)]
struct Roll {
    drawn: u8,
}

impl Object for Roll {
    type Op = ();
    type Output = u8;

    fn apply(&mut self, (): (), _by: Member) -> u8 {
        self.drawn += 1;
        self.drawn
    }
}

fn main() -> anyhow::Result<()> {
    let job = Job::join()?;
    let roll = Replicated::join(job.task(), "tickets/roll", Roll { drawn: 0 }, TIMEOUT)?;
    let mut group = Group::join(job.task(), "tickets/hall", TIMEOUT)?;
    group.wait_for_members(job.size())?;

    let ticket = roll.apply(())?;
    group.send(&[ticket])?;
    let mut heard = Vec::new();
    while heard.len() < job.size() {
        if let Event::Message { data, .. } = group.recv()? {
            heard.extend(data);
        }
    }

    let oldest = group.members()[0];
    let agrees = group.broadcast(oldest, || heard.clone())? == heard;
    let sum = group.reduce(u32::from(ticket), |a, b| a + b)?;
    println!("ticket {ticket} of a sum of {sum}; heard in the same order: {agrees}");
    Ok(())
}
