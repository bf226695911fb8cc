//! The common operations as plain calls. Each returns once it has taken effect.

use crate::{Data, Handle, PBox, Result, Task};

impl Task {
    /// Writes bytes, a word or a [`Slice`](crate::Slice), of any length.
    #[inline]
    pub fn write<'a>(&self, to: Handle, data: impl Into<Data<'a>>) -> Result<()> {
        self.session
            .transfer(&PBox::write(to, data), &mut [])
            .map(drop)
    }

    /// Writes, then stores `value` in the 32-bit word at `flag`. Whoever sees the flag sees the data.
    #[inline]
    pub fn write_flag<'a>(
        &self,
        to: Handle,
        data: impl Into<Data<'a>>,
        flag: Handle,
        value: u32,
    ) -> Result<()> {
        self.session
            .transfer(&PBox::write_flag(to, data, flag, value), &mut [])
            .map(drop)
    }

    /// Fills `buffer`, of any length. [`PBox::read_into`] spares a copy.
    #[inline]
    pub fn read(&self, from: Handle, buffer: &mut [u8]) -> Result<()> {
        self.session
            .transfer(&PBox::read(from, buffer.len()), buffer)
            .map(drop)
    }

    /// Adds to a 64-bit word, wrapping, and returns its old value.
    #[inline]
    pub fn fetch_add(&self, at: Handle, amount: u64) -> Result<u64> {
        self.old_value(&PBox::fetch_add(at, amount))
    }

    /// Replaces a 64-bit word, and returns its old value.
    #[inline]
    pub fn swap(&self, at: Handle, new: u64) -> Result<u64> {
        self.old_value(&PBox::swap(at, new))
    }

    /// Replaces a 64-bit word if it is `expected`, and returns its old value either way.
    #[inline]
    pub fn compare_swap(&self, at: Handle, expected: u64, new: u64) -> Result<u64> {
        self.old_value(&PBox::compare_swap(at, expected, new))
    }

    #[inline]
    fn old_value(&self, pbox: &PBox<'_>) -> Result<u64> {
        let mut old = [0; 8];
        self.session.transfer(pbox, &mut old)?;
        Ok(u64::from_le_bytes(old))
    }
}
