//! What the network does to frames.

use fastrand::Rng;

/// The faults of a network. Rates are percentages of frames, and the default has no faults.
#[derive(Clone, Copy, Debug, Default)]
pub struct NetworkFaults {
    /// Frames that vanish.
    pub loss: u32,
    /// Frames that arrive twice.
    pub duplication: u32,
    /// Frames that are held for up to 200 µs, so that others overtake them.
    pub reordering: u32,
    /// Frames that are held for up to 300 ms or, one in eight, for up to three peer timeouts.
    pub delay: u32,
    /// Frames that have one bit flipped.
    pub corruption: u32,
    /// Frames that get random bytes appended.
    pub padding: u32,
    /// Frames that also come back to their sender.
    pub echo: u32,
    /// Frames that bring with them a copy of one from any earlier time.
    pub replay: u32,
    /// Batches of which the link takes only a part.
    pub backpressure: u32,
    /// How many frames may wait for one host, if there is a limit.
    pub queue: Option<usize>,
}

impl NetworkFaults {
    /// A mixture in which each fault is absent as often as not.
    pub fn random(random: &mut Rng) -> Self {
        let queue = (random.u8(..4) == 0).then(|| random.usize(4..32));
        let mut up_to = |most: u32| {
            if random.bool() {
                random.u32(1..=most)
            } else {
                0
            }
        };
        Self {
            loss: up_to(50),
            duplication: up_to(20),
            reordering: up_to(40),
            delay: up_to(3),
            corruption: up_to(5),
            padding: up_to(50),
            echo: up_to(20),
            replay: up_to(20),
            backpressure: up_to(30),
            queue,
        }
    }
}
