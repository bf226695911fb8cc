//! Two endpoints that one thread drives.

use std::time::Instant;

use mbcf_match::Completion;

use crate::support::{HANG, Pair};

pub type Endpoint = mbcf_match::Endpoint<usize>;

pub struct Ends {
    pub sender: Endpoint,
    pub target: Endpoint,
}

impl Ends {
    pub fn open(pair: &Pair<'_>) -> Self {
        let [sender, target] =
            [&pair.sender, &pair.target].map(|task| Endpoint::open(task).unwrap());
        Self { sender, target }
    }

    /// Makes progress at both ends until `check` gives something.
    #[track_caller]
    pub fn until<R>(&mut self, mut check: impl FnMut(&mut Self) -> Option<R>) -> R {
        let start = Instant::now();
        loop {
            if let Some(found) = check(self) {
                return found;
            }
            assert!(start.elapsed() < HANG, "it never happened");
            if !(self.sender.progress() | self.target.progress()) {
                std::thread::sleep(std::time::Duration::from_micros(20));
            }
        }
    }

    #[track_caller]
    pub fn at_sender(&mut self) -> Completion<usize> {
        self.until(|ends| ends.sender.take_completion())
    }

    #[track_caller]
    pub fn at_target(&mut self) -> Completion<usize> {
        self.until(|ends| ends.target.take_completion())
    }
}
