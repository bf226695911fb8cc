//! The bytes that tests move, and the checks on them.

use anyhow::{Result, bail, ensure};

use super::test::WORD;

/// Random bytes that anyone with the seed can make again.
pub fn pattern(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Puts a serial number at the start of a message: a word, or a byte if it is shorter.
#[inline]
pub fn stamp(message: &mut [u8], serial: u64) {
    match message.first_chunk_mut::<WORD>() {
        Some(word) => *word = serial.to_le_bytes(),
        None => message[0] = serial as u8,
    }
}

#[inline]
pub fn check_stamp(message: &[u8], serial: u64) -> Result<()> {
    let matches = match message.first_chunk() {
        Some(word) => u64::from_le_bytes(*word) == serial,
        None => message[0] == serial as u8,
    };
    ensure!(matches, "wrong data: message {serial} came back changed");
    Ok(())
}

pub fn check(found: &[u8], expected: &[u8]) -> Result<()> {
    if found == expected {
        return Ok(());
    }
    let same = found.iter().zip(expected).take_while(|(a, b)| a == b);
    bail!("wrong data at byte {} of {}", same.count(), expected.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_changed_byte_and_a_stale_stamp_are_noticed() {
        for len in [1, 7, 8, 100] {
            let mut message = pattern(1, len);
            stamp(&mut message, 41);
            assert!(check_stamp(&message, 41).is_ok() && check_stamp(&message, 42).is_err());

            let mut changed = message.clone();
            changed[len - 1] ^= 1;
            let error = check(&changed, &message).unwrap_err().to_string();
            assert_eq!(error, format!("wrong data at byte {} of {len}", len - 1));
        }
    }
}
