//! The line that `mbcfctl mpirun --report` collects from each rank.

use mbcf_match::Address;
use mbcf_proto::Nanos;
use mbcf_user::{Sender, Task};
use rustc_hash::FxHashMap;

use crate::stderr::{field, print_line};

/// The longest message of each class but the last: a cache line, and then steps of sixteen.
const SIZES: [usize; 5] = [64, 1 << 10, 16 << 10, 256 << 10, 4 << 20];

/// How many of the peers that were waited for are named: few enough to fit a line of the report.
const NAMED: usize = 3;

#[derive(Default)]
pub(crate) struct Statistics {
    sent: [u64; SIZES.len() + 1],
    waited: Nanos,
    /// The part of that since the last completion, and the parts that each peer's messages ended.
    wait: Nanos,
    waited_for: FxHashMap<Address, Nanos>,
}

impl Statistics {
    pub fn count_send(&mut self, len: usize) {
        self.sent[SIZES.partition_point(|most| *most < len)] += 1;
    }

    pub fn count_wait(&mut self, time: Nanos) {
        (self.waited, self.wait) = (self.waited + time, self.wait + time);
    }

    /// Something has completed: a message from `source`, if that is given.
    pub fn end_wait(&mut self, source: Option<Address>) {
        let wait = std::mem::take(&mut self.wait);
        if let Some(total) = source.map(|source| self.waited_for.entry(source).or_default()) {
            *total += wait;
        }
    }

    pub fn print(&self, task: &Task) {
        let micros = |time: Nanos| time.0 / 1000;
        let mut peers: Vec<_> = self.waited_for.iter().collect();
        peers.sort_unstable_by_key(|(_, time)| std::cmp::Reverse(**time));
        let peers = peers.into_iter().take(NAMED).map(|(address, time)| {
            let Sender { node, task, .. } =
                mbcf_user::Handle::from_bytes(address.to_bytes()).into();
            format!("{node}.{task}:{}", micros(*time))
        });
        let rank = mbcf_user::job::rank_in(|name| std::env::var(name).ok());
        let path = if task.is_direct() { "direct" } else { "daemon" };
        let (node, id, waited) = (task.node(), task.id(), micros(self.waited));
        let sizes = self.sent.map(|it| it.to_string()).join(",");
        let peers = peers.collect::<Vec<_>>().join(",");
        print_line(format_args!(
            "mbcf-report:{} task={node}.{id} path={path} sizes={sizes} waited_us={waited} waited_for={peers}{}{}{}",
            field("rank", rank),
            field("frames", task.frames_sent()),
            field("repeated", task.frames_repeated()),
            field("stream_bytes", task.stream_bytes_sent()),
        ));
    }
}
