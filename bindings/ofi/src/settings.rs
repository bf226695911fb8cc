//! The provider's environment variables.

use std::time::Duration;

pub(crate) const UNEXPECTED_LIMIT: &str = "FI_MBCF_UNEXPECTED_LIMIT";
pub(crate) const PEER_TIMEOUT: &str = "FI_MBCF_PEER_TIMEOUT";
const COUNTERS: &str = "FI_MBCF_COUNTERS";
const ACK_CLAIMS: &str = "FI_MBCF_ACK_CLAIMS";
const EARLY_SENDS: &str = "FI_MBCF_EARLY_SENDS";
const REPORT: &str = "FI_MBCF_REPORT";
const ATTACH_OR_DIE: &str = "FI_MBCF_ATTACH_OR_DIE";

/// What Linux's `tcp_retries2` comes to by default.
const USUAL_PEER_TIMEOUT: Duration = Duration::from_secs(15 * 60);

/// They are read when the task attaches, and nothing uses them before.
#[derive(Default)]
pub(crate) struct Settings {
    /// The bytes that an endpoint holds for messages with no receive.
    pub unexpected_limit: usize,
    /// How long a silent peer is waited for.
    pub peer_timeout: Duration,
    /// An endpoint prints its counters when it closes.
    pub prints_counters: bool,
    /// The process prints its statistics when its last domain closes.
    pub reports: bool,
    /// Receiving a claimed message acknowledges Open MPI's synchronous sends.
    pub acknowledges_claims: bool,
    /// A send does not wait for delivery just because that is its endpoint's default.
    pub completes_sends_early: bool,
}

impl Settings {
    pub fn from_environment() -> Result<Self, String> {
        let limit = read(UNEXPECTED_LIMIT, size, "a size, such as 64K, 512M or 2G")?;
        let timeout = read(PEER_TIMEOUT, time, "a time, such as 30s, 15m or 2h")?;
        Ok(Self {
            unexpected_limit: limit.unwrap_or(mbcf_match::UNEXPECTED_LIMIT),
            peer_timeout: timeout.unwrap_or(USUAL_PEER_TIMEOUT),
            prints_counters: is_on(COUNTERS),
            reports: is_on(REPORT),
            acknowledges_claims: is_on(ACK_CLAIMS),
            completes_sends_early: is_on(EARLY_SENDS),
        })
    }
}

/// Whether a process that cannot attach is to kill itself. MPICH's launcher ends a job only for a
/// rank that dies by a signal, and the other nodes would wait for ever.
pub(crate) fn must_attach() -> bool {
    is_on(ATTACH_OR_DIE)
}

fn is_on(name: &str) -> bool {
    std::env::var_os(name).is_some_and(|value| value == "1")
}

/// Gives `None` for a variable that is unset or empty.
fn read<T>(name: &str, parse: fn(&str) -> Option<T>, wanted: &str) -> Result<Option<T>, String> {
    let value = std::env::var_os(name).unwrap_or_default();
    match value.to_string_lossy().trim() {
        "" => Ok(None),
        text => (parse(text).map(Some)).ok_or(format!("{name} is {value:?}; set it to {wanted}")),
    }
}

/// Bytes, or with K, M or G powers of 1024, however the unit goes on.
fn size(text: &str) -> Option<usize> {
    let digits = text.find(|c: char| !c.is_ascii_digit());
    let (number, unit) = text.split_at(digits.unwrap_or(text.len()));
    let shift = match unit.trim_start().to_ascii_lowercase().as_str() {
        "" | "b" => 0,
        "k" | "kb" | "kib" => 10,
        "m" | "mb" | "mib" => 20,
        "g" | "gb" | "gib" => 30,
        _ => return None,
    };
    number.parse::<usize>().ok()?.checked_mul(1 << shift)
}

/// Seconds, or a time with its unit.
fn time(text: &str) -> Option<Duration> {
    let seconds = text.parse().map(Duration::from_secs).ok();
    let time = seconds.or_else(|| humantime::parse_duration(text).ok());
    time.filter(|time| !time.is_zero())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_and_times_are_read_as_people_write_them() {
        let sizes = ["0", "4096", "4K", "256 MiB", "2gb"].map(size);
        assert_eq!(sizes, [0, 4096, 4096, 256 << 20, 2 << 30].map(Some));
        let bad = ["M", "-1", "1.5G", "1T", "99999999999999G"];
        assert_eq!(bad.map(size), [None; 5]);
        let times = ["90", "90s", "1m 30s"].map(time);
        assert_eq!(times, [Some(Duration::from_secs(90)); 3]);
        assert_eq!(["0", "soon"].map(time), [None; 2]);
    }
}
