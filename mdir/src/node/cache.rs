//! What this node keeps of other nodes' entries, within a limit.
//!
//! Past the limit a new entry is not kept, and its node is marked as *partly cached*. A lookup that
//! misses then asks the nodes that are so marked.

use mbcf_proto::NodeId;

use super::Node;
use super::attempt::Parked;
use crate::message::{Item, Ticket};
use crate::{Entry, Name, Request, Response};

/// The usual limit: about 100,000 short keys.
pub const CACHE_BYTES: usize = 32 << 20;

/// What an entry takes besides its key's bytes: its share of a half-full B-tree node, and the
/// allocator's headers.
const OVERHEAD: usize = 256;

fn cost(name: &Name) -> usize {
    match name {
        Name::Str(bytes) => OVERHEAD + bytes.len(),
        _ => OVERHEAD,
    }
}

impl Node {
    /// The nodes of which some entries are not cached.
    pub fn partly_cached(&self) -> impl Iterator<Item = NodeId> {
        let partial = self.peers.iter().filter(|(_, peer)| peer.is_partly_cached);
        partial.map(|(node, _)| *node)
    }

    /// Takes in what `from` has under a key. `None` is an ID of ours that it is claiming.
    pub(super) fn remember(&mut self, from: NodeId, name: Name, entry: Option<Entry>) {
        self.handovers.retract(from, &name);
        let limit = match &entry {
            // We must not generate it, and there are only 65,536.
            _ if matches!(name, Name::U4(_)) && name.home() == Some(self.config.node) => usize::MAX,
            // It keeps our tasks from claiming the key, so a full cache still takes some.
            Some(entry) if entry.is_moving() => {
                self.config.cache_limit + self.config.cache_limit / 4
            }
            _ => self.config.cache_limit,
        };
        let Some(peer) = self.peers.get_mut(&from) else {
            return;
        };
        if let Some(cached) = peer.cache.get_mut(&name) {
            *cached = entry;
        } else if self.cache_bytes + cost(&name) <= limit {
            peer.cache_bytes += cost(&name);
            self.cache_bytes += cost(&name);
            peer.cache.insert(name, entry);
        } else {
            if !std::mem::replace(&mut peer.is_partly_cached, true) {
                log::warn!(
                    "the directory's cache is full, so lookups now ask node {from}, and listings lack some of its entries; delete some there, or raise max-directory-cache"
                );
            }
            entry.inspect(|entry| self.end_awaits(entry));
        }
    }

    pub(super) fn forget(&mut self, from: NodeId, name: &Name) {
        self.handovers.retract(from, name);
        if let Some(peer) = self.peers.get_mut(&from)
            && peer.cache.remove(name).is_some()
        {
            peer.cache_bytes -= cost(name);
            self.cache_bytes -= cost(name);
        }
    }

    /// Asks the partly cached nodes for a key that a client waits for. Whatever they have or register
    /// later comes to [`Node::end_awaits`].
    pub(super) fn ask_for_uncached(&mut self, name: &Name) {
        for node in Vec::from_iter(self.partly_cached()) {
            let (ticket, name) = (Ticket(self.fresh_serial()), name.clone());
            self.tell(node, Item::Find { ticket, name });
        }
    }

    /// Answers the clients that wait for an entry which will not be in the cache.
    pub(super) fn end_awaits(&mut self, entry: &Entry) {
        if !entry.is_public() || entry.check_readable().is_err() {
            return;
        }
        let waits = |parked: &mut Parked| matches!(&parked.request, Request::Await { name, .. } if *name == entry.name);
        for parked in Vec::from_iter(self.parked.extract_if(.., waits)) {
            self.reply(parked.caller.client, Response::Entry(entry.clone()));
        }
    }
}
