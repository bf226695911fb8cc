//! What an engine counts.

use mbcf_proto::{Fault, Malformed};
use rustc_hash::FxHashMap;

macro_rules! counters {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// Totals since the engine started.
        #[derive(Clone, Debug, Default)]
        #[non_exhaustive]
        pub struct Counters {
            $($(#[$doc])* pub $name: u64,)*
            /// Frames dropped because they could not be read, by reason.
            pub malformed: FxHashMap<Malformed, u64>,
            /// Commands that this engine refused, by cause.
            pub refused: FxHashMap<Fault, u64>,
            /// Operations of this engine's tasks that failed, by cause.
            pub failed: FxHashMap<Fault, u64>,
        }

        impl Counters {
            fn plain(&self) -> impl Iterator<Item = (&'static str, u64)> {
                [$((stringify!($name), self.$name)),*].into_iter()
            }
        }
    };
}

counters! {
    /// Frames handed to the network link.
    frames_sent,
    /// Their bytes.
    bytes_sent,
    /// Frames that came from the network link.
    frames_received,
    /// Their bytes.
    bytes_received,
    /// Frames sent again.
    retransmits,
    /// Times that a peer did not answer within the retransmission timeout.
    timeouts,
    /// Frames that arrived ahead of a missing one.
    out_of_order,
    /// Operations that tasks handed in.
    operations,
    /// Those that were for a task of the same engine.
    local_operations,
    /// Commands carried out for peers.
    commands_served,
    /// Channels opened.
    channels_opened,
    /// Channels given up because the peer stayed silent.
    peers_lost,
    /// Channels that the peer ended or replaced.
    peers_reset,
    /// Tasks dropped for misusing their port.
    tasks_expelled,
    /// Frames that had arrived before.
    dropped_duplicate,
    /// Frames too far ahead of the window.
    dropped_beyond_window,
    /// Frames from a channel that no longer exists.
    dropped_stale_epoch,
    /// Frames from another cluster.
    dropped_foreign_cluster,
    /// Our own frames, which came back.
    dropped_own_frame,
    /// Frames for another node or lane.
    dropped_misdirected,
    /// Frames from a peer that has too many of our replies still to take.
    dropped_backlog,
    /// Frames from a new peer when the peer table was full.
    dropped_too_many_peers,
    /// Replies that matched no request.
    dropped_stray_reply,
}

impl Counters {
    /// Every counter by its snake-case name. Those kept by reason appear once they have moved.
    pub fn named(&self) -> Vec<(String, u64)> {
        let mut all: Vec<_> = self
            .plain()
            .map(|(name, count)| (name.into(), count))
            .collect();
        let plain = all.len();
        all.extend(by_reason("malformed", &self.malformed));
        all.extend(by_reason("refused", &self.refused));
        all.extend(by_reason("failed", &self.failed));
        all[plain..].sort();
        all
    }

    #[cold]
    pub(crate) fn count_malformed(&mut self, reason: Malformed) {
        *self.malformed.entry(reason).or_default() += 1;
    }

    #[cold]
    pub(crate) fn count_refusal(&mut self, fault: Fault) {
        *self.refused.entry(fault).or_default() += 1;
    }

    #[cold]
    pub(crate) fn count_failure(&mut self, fault: Fault) {
        *self.failed.entry(fault).or_default() += 1;
    }
}

fn by_reason<R: std::fmt::Debug>(
    prefix: &str,
    counts: &FxHashMap<R, u64>,
) -> impl Iterator<Item = (String, u64)> {
    counts.iter().map(move |(reason, count)| {
        let mut name = prefix.to_owned();
        for letter in format!("{reason:?}").chars() {
            if letter.is_ascii_uppercase() {
                name.push('_');
            }
            name.push(letter.to_ascii_lowercase());
        }
        (name, *count)
    })
}
