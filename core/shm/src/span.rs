//! Checked views of shared memory.
//!
//! Bulk copies are plain `memcpy`s through raw pointers. Another process or the kernel may write
//! the same bytes meanwhile, and so may a second thread, since writing takes only `&self`. Rust's
//! memory model calls that a data race, and has no bytewise atomic `memcpy` to use instead. A loop
//! of atomic words would be sound, but is several times slower and cannot be vectorised.
//!
//! The race is harmless here, because the compiler is given nothing that it could act on wrongly:
//!
//! - No reference to the bytes is ever made, so nothing claims that they are unique or unchanging.
//! - Each copy reads its source once, and every byte pattern is valid for what it copies into.
//! - Callers check and use only their private copy, never the shared bytes a second time.
//!
//! So a race yields a mix of old and new bytes, as a racing DMA would, and no wrong address or length.

use std::marker::PhantomData;
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64};

use zerocopy::{FromBytes, Immutable, IntoBytes};

/// A range of shared memory that can be read and written.
#[derive(Clone, Copy, Debug)]
pub struct Span<'a> {
    start: NonNull<u8>,
    len: usize,
    memory: PhantomData<&'a [AtomicU8]>,
}

/// Bytes to copy from: either shared memory or an ordinary slice.
#[derive(Clone, Copy, Debug)]
pub struct Source<'a> {
    start: NonNull<u8>,
    len: usize,
    memory: PhantomData<&'a [u8]>,
}

// SAFETY: a span stands for `&[AtomicU8]`, which may cross threads.
unsafe impl Send for Span<'_> {}
// SAFETY: as for `Send`.
unsafe impl Sync for Span<'_> {}
// SAFETY: a source stands for a span or for `&[u8]`, and only reads.
unsafe impl Send for Source<'_> {}
// SAFETY: as for `Send`.
unsafe impl Sync for Source<'_> {}

/// # Safety
///
/// As [`ptr::copy`].
#[inline]
unsafe fn copy(from: *const u8, to: *mut u8, len: usize) {
    // SAFETY: the caller's promise.
    unsafe {
        // A word is the commonest size, and a fixed length spares the call to `memmove`.
        if len == 8 {
            ptr::copy(from, to, 8);
        } else if len <= PIECE {
            ptr::copy(from, to, len);
        } else {
            copy_long(from, to, len);
        }
    }
}

/// The most that glibc's `memmove` copies without `rep movsb`, on any processor.
const PIECE: usize = 2048;

/// AMD's Zen 3 and 4 run `rep movsb` twelve times slower if the destination lies 1 to 31 bytes
/// further into its page than the source, as a large `malloc` does beside an aligned buffer.
///
/// # Safety
///
/// As [`ptr::copy`].
#[inline(never)]
unsafe fn copy_long(from: *const u8, to: *mut u8, len: usize) {
    let distance = to.addr().wrapping_sub(from.addr());
    let is_slow = (1..32).contains(&(distance % 4096)) && distance >= len;
    let piece = if is_slow { PIECE } else { len };
    for offset in (0..len).step_by(piece) {
        // SAFETY: the caller's promise, and no piece overwrites the source of a later one.
        unsafe { ptr::copy(from.add(offset), to.add(offset), piece.min(len - offset)) }
    }
}

macro_rules! atomic_at {
    ($($name:ident: $atomic:ty),*) => {$(
        /// The atomic at `offset`, or `None` if it is misaligned or out of range.
        #[inline]
        pub fn $name(self, offset: usize) -> Option<&'a $atomic> {
            let word = self.get(offset, size_of::<$atomic>())?.start.cast::<$atomic>();
            // SAFETY: the word is in range, aligned and alive for `'a`, and an atomic tolerates
            // other writers.
            word.is_aligned().then(|| unsafe { word.as_ref() })
        }
    )*};
}

impl<'a> Span<'a> {
    /// # Safety
    ///
    /// As [`crate::Block::from_raw`], for the lifetime `'a`.
    pub(crate) unsafe fn from_raw(start: NonNull<u8>, len: usize) -> Self {
        let memory = PhantomData;
        Self { start, len, memory }
    }

    /// The length in bytes.
    #[inline]
    pub fn len(self) -> usize {
        self.len
    }

    /// Whether the length is zero.
    #[inline]
    pub fn is_empty(self) -> bool {
        self.len == 0
    }

    /// The address of the first byte.
    #[inline]
    pub fn as_ptr(self) -> *mut u8 {
        self.start.as_ptr()
    }

    /// The `len` bytes at `offset`, or `None` if they are out of range.
    #[inline]
    pub fn get(self, offset: usize, len: usize) -> Option<Self> {
        let Source { start, len, .. } = self.source().get(offset, len)?;
        Some(Self { start, len, ..self })
    }

    /// The first `mid` bytes, or all if there are fewer, and the rest.
    #[inline]
    pub fn split(self, mid: usize) -> (Self, Self) {
        let writable = |Source { start, len, .. }| Self { start, len, ..self };
        let (first, rest) = self.source().split(mid);
        (writable(first), writable(rest))
    }

    /// A read-only view of the same bytes.
    #[inline]
    pub fn source(self) -> Source<'a> {
        Source {
            start: self.start,
            len: self.len,
            memory: PhantomData,
        }
    }

    /// Copies as many bytes as both sides hold to the start of the span.
    #[inline]
    pub fn write<'s>(self, from: impl Into<Source<'s>>) {
        let from = from.into();
        // SAFETY: both ranges are valid for the shorter length.
        unsafe { copy(from.start.as_ptr(), self.as_ptr(), self.len.min(from.len)) }
    }

    /// Copies `value` to `offset`, or returns `None` if it does not fit.
    #[inline]
    pub fn put<T: IntoBytes + Immutable>(self, offset: usize, value: &T) -> Option<()> {
        self.get(offset, size_of::<T>())?.write(value.as_bytes());
        Some(())
    }

    atomic_at!(u8_at: AtomicU8, u16_at: AtomicU16, u32_at: AtomicU32, u64_at: AtomicU64);
}

impl Source<'_> {
    /// The length in bytes.
    #[inline]
    pub fn len(self) -> usize {
        self.len
    }

    /// Whether the length is zero.
    #[inline]
    pub fn is_empty(self) -> bool {
        self.len == 0
    }

    /// The `len` bytes at `offset`, or `None` if they are out of range.
    #[inline]
    pub fn get(self, offset: usize, len: usize) -> Option<Self> {
        (len <= self.len.checked_sub(offset)?).then(|| Self {
            // SAFETY: `offset` is at most `self.len`.
            start: unsafe { self.start.add(offset) },
            len,
            ..self
        })
    }

    /// The first `mid` bytes, or all if there are fewer, and the rest.
    #[inline]
    pub fn split(self, mid: usize) -> (Self, Self) {
        let mid = mid.min(self.len);
        let rest = Self {
            // SAFETY: `mid` is at most `self.len`.
            start: unsafe { self.start.add(mid) },
            len: self.len - mid,
            ..self
        };
        (Self { len: mid, ..self }, rest)
    }

    /// Copies as many bytes as both sides hold to the start of `into`.
    #[inline]
    pub fn read(self, into: &mut [u8]) {
        // SAFETY: both ranges are valid for the shorter length.
        unsafe {
            copy(
                self.start.as_ptr(),
                into.as_mut_ptr(),
                self.len.min(into.len()),
            )
        }
    }

    /// A private copy of the value at `offset`, or `None` if it is out of range.
    #[inline]
    pub fn value<T: FromBytes>(self, offset: usize) -> Option<T> {
        let bytes = self.get(offset, size_of::<T>())?;
        // SAFETY: the bytes are in range and initialised, and any bytes are a valid `T`.
        let value = unsafe { bytes.start.cast::<T>().read_unaligned() };
        // The compiler must not read the memory again in place of the copy: what the caller
        // checks has to be what the caller uses.
        std::sync::atomic::compiler_fence(std::sync::atomic::Ordering::SeqCst);
        Some(value)
    }

    /// A private copy of all the bytes.
    pub fn to_vec(self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.append_to(&mut bytes);
        bytes
    }

    /// Copies all the bytes to the end of `out`.
    #[inline]
    pub fn append_to(self, out: &mut Vec<u8>) {
        out.reserve(self.len);
        // SAFETY: there is room for `len` more bytes, and the copy initialises them.
        unsafe {
            copy(self.as_ptr(), out.as_mut_ptr().add(out.len()), self.len);
            out.set_len(out.len() + self.len);
        }
    }

    /// The address of the first byte.
    #[inline]
    pub fn as_ptr(self) -> *const u8 {
        self.start.as_ptr()
    }
}

impl<'a> From<&'a [u8]> for Source<'a> {
    #[inline]
    fn from(bytes: &'a [u8]) -> Self {
        Self {
            start: NonNull::from(bytes).cast(),
            len: bytes.len(),
            memory: PhantomData,
        }
    }
}

impl<'a> From<&'a mut [u8]> for Span<'a> {
    #[inline]
    fn from(bytes: &'a mut [u8]) -> Self {
        let len = bytes.len();
        // SAFETY: the bytes are initialised, and the span takes the only reference to them.
        unsafe { Self::from_raw(NonNull::from(bytes).cast(), len) }
    }
}

impl<'a> From<Span<'a>> for Source<'a> {
    #[inline]
    fn from(span: Span<'a>) -> Self {
        span.source()
    }
}

impl Default for Source<'_> {
    fn default() -> Self {
        Self::from(&[][..])
    }
}
