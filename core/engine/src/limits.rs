//! What peers and tasks may make an engine hold.

/// A user of this node. The tasks of one user share their allowances.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct User(pub u32);

impl User {
    /// The daemon's own task. Linux gives no user this number.
    pub(crate) const SERVICE: Self = Self(u32::MAX);
}

/// An engine's limits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// How many other engines it deals with at a time.
    pub peers: usize,
    /// The bytes that it keeps of frames that came early and of operations that have partly come.
    pub reassembly: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            peers: 64 * 1024,
            reassembly: 256 << 20,
        }
    }
}

impl Limits {
    /// How many peers that have yet to answer one user's tasks may call. Each is searched for, so
    /// addresses that lead nowhere cost time and frames.
    pub(crate) fn unanswered(&self) -> usize {
        self.peers.div_ceil(8)
    }
}
