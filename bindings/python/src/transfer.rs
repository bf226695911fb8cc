//! A read or a write between a peer's memory and any of Python's buffers.
//!
//! The engine never sees the buffer. Pieces are copied through the port or through a spare region, and
//! only while the transfer is advanced. So one that is given up touches the buffer no more.

use std::collections::VecDeque;
use std::ptr;
use std::sync::{Arc, Mutex};

use mbcf_user::{Handle, MAX_RECORD, PBox, Region, Result, Rights, Task};
use pyo3::PyResult;
use pyo3::buffer::PyBuffer;
use pyo3::exceptions::PyValueError;

use crate::started::Started;

/// The bytes of a spare region. A few of them stay in a core's cache.
const PIECE: usize = 512 << 10;

/// The bytes under way: one piece is copied while the others travel.
const WINDOW: usize = 4 * PIECE;

/// An offset in the peer's memory, and a length. A transfer's runs lie end to end in the buffer.
pub type Run = (usize, usize);

/// Regions that earlier transfers have finished with.
#[derive(Default)]
pub struct SpareRegions(Mutex<Vec<Region>>);

impl SpareRegions {
    /// The lock is only tried, since in a forked child it may be held for good.
    fn take(&self, task: &Task) -> Result<Region> {
        let spare = self.0.try_lock().ok().and_then(|mut spare| spare.pop());
        // Its address comes from the top, so that ranks that export alike still get alike addresses.
        spare.map_or_else(
            || task.export_at(high_address(), PIECE, Rights::empty()),
            Ok,
        )
    }

    fn give(&self, region: Option<Region>) {
        // Enough are kept for a read and a write at once.
        if let Some(region) = region
            && let Ok(mut spare) = self.0.try_lock()
            && spare.len() < 2 * WINDOW / PIECE
        {
            spare.push(region);
        }
    }
}

fn high_address() -> u64 {
    use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
    static NEXT: AtomicU64 = AtomicU64::new(0x7000_0000_0000_0000);
    NEXT.fetch_add(2 * PIECE as u64, Relaxed)
}

struct Piece {
    started: Started,
    /// Its place in the buffer.
    start: usize,
    len: usize,
    region: Option<Region>,
}

pub struct Transfer {
    remote: Handle,
    buffer: PyBuffer<u8>,
    is_write: bool,
    /// What has not been started, and where in the buffer that begins.
    runs: VecDeque<Run>,
    next: usize,
    under_way: VecDeque<Piece>,
    spare: Arc<SpareRegions>,
}

impl Transfer {
    pub fn new(
        remote: Handle,
        buffer: PyBuffer<u8>,
        runs: Option<Vec<Run>>,
        is_write: bool,
        spare: Arc<SpareRegions>,
    ) -> PyResult<Self> {
        let (len, size) = (buffer.len_bytes(), remote.size());
        let runs = runs.unwrap_or_else(|| vec![(0, len)]);
        let total = runs
            .iter()
            .try_fold(0_usize, |total, (_, len)| total.checked_add(*len));
        let is_outside = |(offset, len): &Run| offset.saturating_add(*len) as u64 > size;
        if !buffer.is_c_contiguous() || total != Some(len) {
            return Err(PyValueError::new_err(
                "the buffer is not one run of as many bytes as are to be moved",
            ));
        } else if buffer.readonly() && !is_write {
            return Err(PyValueError::new_err(
                "the buffer is read-only; read into a bytearray or an array",
            ));
        } else if runs.iter().any(is_outside) {
            let cure =
                format!("{len} bytes do not fit the handle's {size}; check the offset and length");
            return Err(PyValueError::new_err(cure));
        }
        Ok(Self {
            remote,
            buffer,
            is_write,
            runs: runs.into(),
            next: 0,
            under_way: VecDeque::new(),
            spare,
        })
    }

    /// Takes in the pieces that have ended, starts more, and returns whether all have ended.
    pub fn advance(&mut self, task: &Task) -> Result<bool> {
        while let Some(oldest) = self.under_way.front_mut()
            && let Some(reply) = oldest.started.reply()?
            && let Some(Piece {
                start, len, region, ..
            }) = self.under_way.pop_front()
        {
            if !self.is_write {
                let (from, len) = match &region {
                    Some(region) => (region.as_ptr().cast_const(), len),
                    None => (reply.data().as_ptr(), reply.data().len().min(len)),
                };
                // SAFETY: both hold `len` bytes, and the buffer is writable and stays put while we hold it.
                unsafe { ptr::copy(from, self.place(start), len) };
            }
            self.spare.give(region);
        }
        let before = self.under_way.len();
        while self
            .under_way
            .front()
            .is_none_or(|oldest| self.next - oldest.start < WINDOW)
            && self.start_piece(task)?
        {}
        if self.under_way.len() > before {
            task.flush()?;
        }
        Ok(self.under_way.is_empty() && self.runs.is_empty())
    }

    /// Returns whether there was another, and room for it.
    fn start_piece(&mut self, task: &Task) -> Result<bool> {
        let Some(&(offset, left)) = self.runs.front() else {
            return Ok(false);
        };
        let (remote, start, len) = (self.remote.at(offset), self.next, left.min(PIECE));
        let region = (len > MAX_RECORD)
            .then(|| self.spare.take(task))
            .transpose()?;
        let pbox = match (&region, self.is_write) {
            (Some(region), false) => PBox::read_into(remote, region.slice(..len)),
            (None, false) => PBox::read(remote, len),
            (Some(region), true) => {
                // SAFETY: both hold `len` bytes, and the buffer stays put while we hold it.
                unsafe { ptr::copy(self.place(start), region.as_ptr(), len) };
                PBox::write(remote, region.slice(..len)).stat()
            }
            (None, true) => {
                let mut bytes = vec![0; len];
                // SAFETY: as above.
                unsafe { ptr::copy(self.place(start), bytes.as_mut_ptr(), len) };
                PBox::write(remote, bytes).stat()
            }
        };
        let Some(started) = Started::new(task, &pbox)? else {
            self.spare.give(region);
            return Ok(false);
        };
        self.under_way.push_back(Piece {
            started,
            start,
            len,
            region,
        });
        self.next += len;
        self.runs[0] = (offset + len, left - len);
        if left == len {
            self.runs.pop_front();
        }
        Ok(true)
    }

    /// Other threads may be using the buffer, so no slice is made of it.
    fn place(&self, offset: usize) -> *mut u8 {
        self.buffer.buf_ptr().cast::<u8>().wrapping_add(offset)
    }
}
