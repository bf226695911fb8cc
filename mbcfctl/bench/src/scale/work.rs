//! Checked work that comes in any amount.

use std::sync::atomic::Ordering::Acquire;

use anyhow::{Result, ensure};
use mbcf_lab::Lab;
use mbcf_user::{PBox, Region, Task};

use crate::daemon::attach_in;

/// Does so much work, given a task on node 1 and a word of a task on node 2.
pub type Work = fn(&Lab, &Task, &Region, usize) -> Result<()>;

/// Adds to one word.
pub fn operations(_: &Lab, sender: &Task, word: &Region, count: usize) -> Result<()> {
    let add = PBox::add(word.handle(), 1_u64);
    (0..count).try_for_each(|_| sender.post(&add))?;
    sender.fence()?;
    require(word, count)
}

/// Exports regions, has a peer write to each, and revokes them, oldest first.
pub fn regions(_: &Lab, sender: &Task, word: &Region, count: usize) -> Result<()> {
    let regions = (0..count).map(|_| word.task().export(8));
    let regions = regions.collect::<Result<Vec<_>, _>>()?;
    for (number, region) in (1_u64..).zip(&regions) {
        sender.post(&PBox::write(region.handle(), number))?;
    }
    sender.fence()?;
    let mut numbered = (1..).zip(regions);
    numbered.try_for_each(|(number, region)| require(&region, number))
}

/// Attaches tasks, has each add to one word of a peer, and detaches them.
pub fn tasks(lab: &Lab, _: &Task, word: &Region, count: usize) -> Result<()> {
    let members = gather(lab, 1, count)?;
    let add = PBox::add(word.handle(), 1_u64);
    members.iter().try_for_each(|own| own.task().post(&add))?;
    members.iter().try_for_each(|own| own.task().fence())?;
    require(word, count)
}

/// Attaches tasks to a node, and has each work once, so that the daemon has polled it.
pub fn gather(lab: &Lab, node: u16, count: usize) -> Result<Vec<Region>> {
    let join = |_| {
        let region = attach_in(lab, node)?.export(8)?;
        region.task().fetch_add(region.handle(), 1)?;
        Ok(region)
    };
    (0..count).map(join).collect()
}

fn require(word: &Region, expected: usize) -> Result<()> {
    let found = word.atomic_u64(0).load(Acquire);
    ensure!(
        found == expected as u64,
        "wrong data: a word is {found}, not {expected}"
    );
    Ok(())
}
