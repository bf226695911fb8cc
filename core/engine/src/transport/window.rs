//! The congestion window.
//!
//! It doubles each round trip until the first loss and then grows by one frame a round trip. A
//! loss shrinks it, at most once a round trip. If frames were waiting in a queue, that queue has
//! overflowed, and the window is halved as TCP's would be. Otherwise it shrinks in proportion to
//! the share of frames being lost, so a noisy link barely dents it.

/// In frames. TCP starts with 10 (RFC 6928), and a cluster's switches take a little more.
const INITIAL: u32 = 16;
const SMALLEST: u32 = 4;

/// The unit of the loss rate and of the cut.
const ONE: u32 = 1 << 16;

/// The loss rate averages over about this many frames.
const MEMORY: u32 = 64;

#[derive(Debug)]
pub(super) struct Window {
    size: u32,
    threshold: u32,
    /// Frames delivered towards the next step of growth.
    credit: u32,
    loss_rate: u32,
    /// Losses among transmissions up to this one have already shrunk the window.
    answered: u64,
}

impl Default for Window {
    fn default() -> Self {
        Self {
            size: INITIAL,
            threshold: u32::MAX,
            credit: 0,
            loss_rate: 0,
            answered: 0,
        }
    }
}

impl Window {
    #[inline]
    pub fn size(&self) -> usize {
        self.size as usize
    }

    /// A frame has arrived. `limit` is the most that could be of use.
    #[inline]
    pub fn delivered(&mut self, limit: usize) {
        self.loss_rate -= self.loss_rate.div_ceil(MEMORY);
        self.credit += 1;
        if self.size < self.threshold || self.credit >= self.size {
            self.credit = 0;
            self.size = (self.size + 1).min(SMALLEST.max(limit as u32));
        }
    }

    /// Transmission number `lost` did not arrive. `latest` is the last one made.
    pub fn lost(&mut self, lost: u64, latest: u64, was_queued: bool) {
        self.loss_rate += (ONE - self.loss_rate) / MEMORY;
        if lost > self.answered {
            self.answered = latest;
            let share = if was_queued { ONE } else { self.loss_rate * 3 };
            self.shrink(share.min(ONE / 2));
        }
    }

    /// The peer has missed several timeouts in a row.
    pub fn stalled(&mut self) {
        self.shrink(ONE / 2);
    }

    fn shrink(&mut self, share: u32) {
        self.size = (self.size - (self.size * share).div_ceil(ONE)).max(SMALLEST);
        self.threshold = self.size;
        self.credit = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends `rounds` windows, losing the frames that `is_lost` picks by place in their round.
    fn run(window: &mut Window, rounds: usize, mut is_lost: impl FnMut(usize) -> bool) {
        let mut sent = window.answered;
        for _ in 0..rounds {
            let size = window.size();
            for place in 0..size {
                if is_lost(place) {
                    window.lost(sent + place as u64 + 1, sent + size as u64, false);
                } else {
                    window.delivered(256);
                }
            }
            sent += size as u64;
        }
    }

    #[test]
    fn shrinks_to_a_shallow_queue_and_grows_again() {
        let mut window = Window::default();
        run(&mut window, 10, |_| false);
        assert_eq!(window.size(), 256);
        run(&mut window, 12, |place| place >= 10);
        assert!(window.size() <= 12, "{window:?}");
        run(&mut window, 300, |_| false);
        assert_eq!(window.size(), 256);
    }

    #[test]
    fn halves_once_a_round_trip_when_a_queue_overflows() {
        let mut window = Window::default();
        run(&mut window, 10, |_| false);
        (1..=3).for_each(|lost| window.lost(lost, 256, true));
        assert_eq!(window.size(), 128);
    }

    #[test]
    fn stays_open_under_one_percent_of_random_loss() {
        let (mut window, mut random) = (Window::default(), fastrand::Rng::with_seed(7));
        run(&mut window, 2000, |_| random.u32(..100) == 0);
        assert!(window.size() >= 20, "{window:?}");
    }
}
