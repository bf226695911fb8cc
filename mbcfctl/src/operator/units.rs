//! Quantities for people. None has a space in it, so each stays one field of a table.

/// Such as 512B, 4KiB or 1.5MiB.
pub fn bytes(count: u64) -> String {
    scaled(count as f64, 1024.0, ["B", "KiB", "MiB", "GiB", "TiB"])
}

/// Such as 12, 3.4k or 1.2M.
pub fn rate(per_second: f64) -> String {
    scaled(per_second, 1000.0, ["", "k", "M", "G", "T"])
}

/// Such as 8.4us or 12ms.
pub fn micros(time: f64) -> String {
    scaled(time, 1000.0, ["us", "ms", "s"])
}

/// Such as "1 task" or "2 tasks".
pub fn count(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

fn scaled<const N: usize>(mut value: f64, step: f64, units: [&str; N]) -> String {
    let mut unit = 0;
    while value >= step && unit + 1 < N {
        (value, unit) = (value / step, unit + 1);
    }
    let digits = format!("{value:.*}", usize::from(value < 100.0));
    format!("{}{}", digits.trim_end_matches(".0"), units[unit])
}
