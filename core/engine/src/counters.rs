//! What an engine counts.

use mbcf_proto::{Fault, Malformed};
use rustc_hash::FxHashMap;

macro_rules! counters {
    (
        $(#[doc = $doc:literal] $name:ident,)*
        added { $(#[doc = $added_doc:literal] $added:ident,)* }
    ) => {
        /// Totals since the engine started.
        #[derive(Clone, Debug, Default)]
        #[non_exhaustive]
        pub struct Counters {
            $(#[doc = $doc] pub $name: u64,)*
            $(#[doc = $added_doc] pub $added: u64,)*
            /// Frames dropped because they could not be read, by reason.
            pub malformed: FxHashMap<Malformed, u64>,
            /// Commands that this engine refused, by cause.
            pub refused: FxHashMap<Fault, u64>,
            /// Operations of this engine's tasks that failed, by cause.
            pub failed: FxHashMap<Fault, u64>,
        }

        impl Counters {
            const PLAIN: &[(&str, &str)] = &[$((stringify!($name), $doc)),*];
            const ADDED: &[(&str, &str)] = &[$((stringify!($added), $added_doc)),*];

            fn added(&self) -> impl Iterator<Item = u64> {
                [$(self.$added),*].into_iter()
            }

            fn plain(&self) -> impl Iterator<Item = u64> {
                [$(self.$name),*].into_iter()
            }
        }
    };
}

counters! {
    /// Frames handed to the network link.
    frames_sent,
    /// Bytes handed to the network link.
    bytes_sent,
    /// Frames that came from the network link.
    frames_received,
    /// Bytes that came from the network link.
    bytes_received,
    /// Frames sent again.
    retransmits,
    /// Times that a peer did not answer within the retransmission timeout.
    timeouts,
    /// Frames that arrived ahead of a missing one.
    out_of_order,
    /// Operations that tasks handed in.
    operations,
    /// Operations that were for a task of the same engine.
    local_operations,
    /// Commands carried out for peers.
    commands_served,
    /// Channels opened.
    channels_opened,
    /// Channels given up because the peer stayed silent.
    peers_lost,
    /// Channels that the peer ended or replaced.
    peers_reset,
    /// Times that a channel went over to another interface or address.
    channels_moved,
    /// Answers not sent on UDP, because they were larger than their question.
    answers_withheld,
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
    /// Frames sealed with a secret that this node does not have.
    dropped_other_secret,
    /// Frames with no seal, although this node has a secret.
    dropped_unsealed,
    /// Frames whose seal was wrong: they were damaged, altered or forged.
    dropped_forged,
    /// Sealed frames that had arrived before, or had been overtaken and were of no more use.
    dropped_replayed,
    /// Our own frames, which came back.
    dropped_own_frame,
    /// Frames for another node or lane.
    dropped_misdirected,
    /// Frames from a peer that has too many of our replies still to take.
    dropped_backlog,
    /// Frames from a new peer when the peer table was full.
    dropped_too_many_peers,
    /// Frames that came early when the memory for reassembly was short.
    dropped_no_room,
    /// Replies that matched no request.
    dropped_stray_reply,

    // A lane and its daemon may be of different releases, and share counters by their place. So a
    // new one goes at the end of these.
    added {
        /// Bytes written to TCP streams.
        stream_bytes_sent,
        /// Bytes read from TCP streams.
        stream_bytes_received,
        /// Streams to peers that were opened.
        streams_opened,
        /// Streams to peers that were wanted and could not be opened.
        streams_not_opened,
        /// Streams to peers that broke or stalled, so that the link took over.
        streams_broken,
        /// Frames on a stream whose check failed: they were damaged, or their memory changed.
        stream_frames_damaged,
        /// Pieces of long frames sent on the link, after their stream had gone.
        fragments_sent,
    }
}

impl Counters {
    /// How many counters the first release had. They come first.
    pub const FIRST_LEN: usize = Self::PLAIN.len() + Malformed::ALL.len() + 2 * Fault::ALL.len();

    /// How many counters there are.
    pub const LEN: usize = Self::FIRST_LEN + Self::ADDED.len();

    /// The snake-case name and the meaning of each counter.
    pub fn catalogue() -> impl Iterator<Item = (String, String)> {
        let named = |(name, meaning): &(&str, &str)| ((*name).into(), meaning.trim().into());
        Self::PLAIN
            .iter()
            .map(named)
            .chain(by_reason("malformed", "Frames dropped", Malformed::ALL))
            .chain(by_reason("refused", "Commands refused here", Fault::ALL))
            .chain(by_reason("failed", "Operations that failed", Fault::ALL))
            .chain(Self::ADDED.iter().map(named))
    }

    /// Every count, in the order of [`Counters::catalogue`].
    pub fn values(&self) -> impl Iterator<Item = u64> {
        let malformed = Malformed::ALL.iter().map(|why| self.malformed.get(why));
        let faults = [&self.refused, &self.failed]
            .map(|counts| Fault::ALL.iter().map(|why| counts.get(why)));
        let by_reason = malformed.chain(faults.into_iter().flatten());
        self.plain()
            .chain(by_reason.map(|count| count.copied().unwrap_or(0)))
            .chain(self.added())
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

fn by_reason<R: std::fmt::Debug + std::fmt::Display>(
    prefix: &str,
    what: &str,
    reasons: &[R],
) -> impl Iterator<Item = (String, String)> {
    reasons.iter().map(move |reason| {
        let mut name = prefix.to_owned();
        for letter in format!("{reason:?}").chars() {
            if letter.is_ascii_uppercase() {
                name.push('_');
            }
            name.push(letter.to_ascii_lowercase());
        }
        (name, format!("{what}: {reason}."))
    })
}
