//! Why a client's request is not granted.

use std::fmt::Display;
use std::io;

use mbcf_proto::attach::Answer;
use zerocopy::IntoBytes;

pub(crate) struct Refusal(pub u32, pub String);

impl Refusal {
    pub fn encode(&self, welcome: Answer) -> Vec<u8> {
        let refusal = self.0;
        [Answer { refusal, ..welcome }.as_bytes(), self.1.as_bytes()].concat()
    }
}

pub(crate) fn invalid(reason: impl Display) -> Refusal {
    Refusal(Answer::INVALID, reason.to_string())
}

pub(crate) fn exhausted(reason: impl Display) -> Refusal {
    Refusal(Answer::EXHAUSTED, reason.to_string())
}

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Self {
        exhausted(format_args!(
            "the daemon is short of resources ({error}); raise its limits or detach some tasks"
        ))
    }
}
