//! A task's address space as a whole, to be made again in another task.

use mbcf_proto::layout::Rights;

use crate::{Region, Result, Sender, Task};

/// All that there is to know of a task's regions, but their bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Layout {
    /// In order of address.
    pub regions: Vec<RegionLayout>,
    /// No address below this may be given out again.
    pub next: u64,
}

/// Where a region lies, and who may do what to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RegionLayout {
    /// Its logical address.
    pub addr: u64,
    /// Its length.
    pub len: usize,
    /// What peers may do.
    pub rights: Rights,
    /// The one peer that it is exported to, if that is so.
    pub peer: Option<mdir::Party>,
}

/// The task's regions as they are now.
pub fn survey(task: &Task) -> Result<Layout> {
    let regions = task.regions()?;
    let all = regions.terms.iter().map(|(&addr, &(len, rights))| {
        let peer = regions.space.peer(addr);
        RegionLayout {
            addr,
            len,
            rights,
            peer: peer.map(|(node, task)| mdir::Party { node, task }),
        }
    });
    Ok(Layout {
        regions: all.collect(),
        next: regions.next,
    })
}

/// Exports zeroed regions as `layout` says. Peers must not reach the task meanwhile.
pub fn lay_out(task: &Task, layout: &Layout) -> Result<Vec<Region>> {
    let export = |planned: &RegionLayout| {
        let region = task.export_at(planned.addr, planned.len, planned.rights)?;
        if let Some(mdir::Party { node, task }) = planned.peer {
            region.restrict(Sender { node, task })?;
        }
        Ok(region)
    };
    let exported = layout.regions.iter().map(export).collect();
    let mut regions = task.regions()?;
    regions.next = regions.next.max(layout.next);
    exported
}

/// Marks the task as being copied. Returns false if it already is.
pub fn freeze(task: &Task) -> Result<bool> {
    Ok(!std::mem::replace(&mut task.regions()?.is_frozen, true))
}

/// Undoes [`freeze`].
pub fn thaw(task: &Task) -> Result<()> {
    task.regions()?.is_frozen = false;
    Ok(())
}
