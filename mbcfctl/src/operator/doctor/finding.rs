//! What a check finds.

use serde::Serialize;

use crate::output::{harmless, word};

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Ok,
    Skip,
    Warn,
    Fail,
}

#[derive(Serialize)]
pub struct Finding {
    check: &'static str,
    pub verdict: Verdict,
    detail: String,
    pub cure: Option<String>,
}

impl Finding {
    pub fn describe(&self) -> String {
        let (verdict, detail) = (word(self.verdict), harmless(&self.detail));
        let cure = self.cure.as_deref().map(harmless);
        let cure = cure.map_or_else(String::new, |cure| format!("{:20}-> {cure}\n", ""));
        format!("{verdict:6}{:14}{detail}\n{cure}", self.check)
    }

    pub fn into_warning(mut self) -> Self {
        self.verdict = Verdict::Warn;
        self
    }
}

/// The name of a check, from which its findings are made.
#[derive(Clone, Copy)]
pub struct Check(pub &'static str);

impl Check {
    fn finds(self, verdict: Verdict, detail: String, cure: Option<String>) -> Finding {
        let check = self.0;
        Finding {
            check,
            verdict,
            detail,
            cure,
        }
    }

    pub fn ok(self, detail: impl Into<String>) -> Finding {
        self.finds(Verdict::Ok, detail.into(), None)
    }

    pub fn skip(self, detail: impl Into<String>) -> Finding {
        self.finds(Verdict::Skip, detail.into(), None)
    }

    pub fn warn(self, detail: impl Into<String>, cure: impl Into<String>) -> Finding {
        self.finds(Verdict::Warn, detail.into(), Some(cure.into()))
    }

    pub fn fail(self, detail: impl Into<String>, cure: impl Into<String>) -> Finding {
        self.finds(Verdict::Fail, detail.into(), Some(cure.into()))
    }

    /// A failure from an error, whose text has the cause and then the cure.
    pub fn error(self, error: &str) -> Finding {
        match error.rsplit_once("; ").or(error.rsplit_once(": ")) {
            Some((cause, cure)) => self.fail(cause, cure),
            None => self.fail(error, "see the daemon's log"),
        }
    }
}

/// A word as a shell must be given it, for the commands that a cure suggests.
pub fn quoted(word: &str) -> String {
    shlex::try_quote(word).unwrap_or_default().into_owned()
}
