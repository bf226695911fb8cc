//! The values that the operator's commands take.

use std::time::Duration;

use mbcf_daemon::text::number;
pub use mbcf_daemon::text::size;
use mbcf_user::TaskId;

/// A whole number that may be negative.
pub fn integer(text: &str) -> Result<i128, &'static str> {
    let (sign, digits) = text.strip_prefix('-').map_or((1, text), |rest| (-1, rest));
    let value = number(digits).map(|value| sign * i128::from(value));
    value.ok_or("give a whole number of at most 64 bits, in decimal or after 0x")
}

/// A time with its unit, or a bare number of seconds.
pub fn time(text: &str) -> Result<Duration, &'static str> {
    let seconds = || Duration::try_from_secs_f64(text.parse().ok()?).ok();
    let range = Duration::from_millis(1)..=Duration::from_secs(24 * 3600);
    seconds()
        .or_else(|| humantime::parse_duration(text).ok())
        .filter(|time| range.contains(time))
        .ok_or("give a time from 1ms to 24h, such as 200ms or 2s")
}

/// A task's number, which is always hexadecimal.
pub fn task(text: &str) -> Result<TaskId, &'static str> {
    let digits = text.strip_prefix("0x").unwrap_or(text);
    let task = u32::from_str_radix(digits, 16).map(TaskId);
    task.map_err(|_| "give a task's number in hexadecimal, as `mbcfctl tasks` lists it")
}

/// Pairs of hexadecimal digits, with or without white space between them.
pub fn hex(text: &str) -> Result<Vec<u8>, &'static str> {
    let text = text.strip_prefix("0x").unwrap_or(text);
    hex::decode(text.replace(char::is_whitespace, ""))
        .or(Err("give pairs of hexadecimal digits, such as 00ff"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_have_binary_units_and_do_not_wrap() {
        for text in ["4096", "0x1000", "4K", "4k", "4KiB", "4 KiB", "4096B"] {
            assert_eq!(size(text), Ok(4096), "{text}");
        }
        assert_eq!(size("0x1b"), Ok(27));
        for text in ["", "K", "-1", "4KB", "1.5M", "4,096", "99999999999G"] {
            assert!(size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn hex_takes_whole_bytes() {
        assert_eq!(hex("0x00 fF\n10"), Ok(vec![0, 255, 16]));
        assert!(hex("abc").is_err() && hex("+1").is_err() && hex("é1").is_err());
    }
}
