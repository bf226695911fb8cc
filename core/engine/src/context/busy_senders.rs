//! How many peers are sending much at once.

/// An engine's count of its busy senders.
#[derive(Debug, Default)]
pub(crate) struct BusySenders {
    period: u16,
    /// In the last period, and so far in this one.
    counts: [u32; 2],
}

impl BusySenders {
    pub fn count(&mut self, period: u16, is_new: bool) -> u32 {
        match period.wrapping_sub(std::mem::replace(&mut self.period, period)) {
            0 => {}
            1 => self.counts = [self.counts[1], 0],
            _ => self.counts = [0; 2],
        }
        self.counts[1] += u32::from(is_new);
        self.counts[0].max(self.counts[1]).max(1)
    }
}
