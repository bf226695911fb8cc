//! Ordinary memory that peers may read, write and change atomically.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use mbcf_shm::{Block, Source, Span};
use mbcf_user::Rights;

use crate::record::{Access, Action, Reader};
use crate::task::{Region, Task};
use crate::{Atomic, Error, Operator, Refusal};

/// A peer's name for a window.
///
/// One whose top byte is 0xd1 is of a window that the engine serves. Its other bits are the logical
/// address and, in the lowest six, the logarithm of the addresses set aside there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct WindowKey(pub u64);

impl WindowKey {
    const KIND: u64 = 0xff << 56;
    const DIRECT: u64 = 0xd1 << 56;
    const REACH: u64 = 63;

    fn direct(region: &Region) -> Option<Self> {
        let reach = u64::from(region.len().next_power_of_two().ilog2());
        (region.addr() & Self::KIND == 0).then(|| Self(Self::DIRECT | region.addr() | reach))
    }

    /// One that the process has not used, for a window that its endpoints serve.
    #[doc(hidden)]
    pub fn fresh() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        Self(NEXT.fetch_add(1, Relaxed))
    }

    fn is_direct(self) -> bool {
        self.0 & Self::KIND == Self::DIRECT
    }

    /// The place `offset` bytes into the window.
    pub fn at(self, offset: u64) -> Place {
        Place { key: self, offset }
    }
}

/// A place in a peer's window.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub(crate) key: WindowKey,
    pub(crate) offset: u64,
}

impl Place {
    /// Its logical address, if the engine serves it and `len` bytes cannot reach another region.
    pub(crate) fn addr(self, len: usize) -> Option<u64> {
        let (key, end) = (self.key.0, self.offset.checked_add(len as u64)?);
        (self.key.is_direct() && end <= 1 << (key & WindowKey::REACH))
            .then(|| (key & !(WindowKey::KIND | WindowKey::REACH)) + self.offset)
    }
}

/// Memory for peers to access, through each endpoint that it is
/// [opened](crate::Endpoint::open_window) on. Clones share the memory.
///
/// On a direct lane, the engine serves a window with all rights until its last clone is dropped,
/// even while its owner computes. Others are served when the endpoint makes progress.
#[derive(Clone, Debug)]
pub struct Window {
    key: WindowKey,
    rights: Rights,
    /// The offset by which peers name its first byte.
    base: u64,
    _exported: Option<Region>,
    memory: Block,
}

impl Window {
    /// A window on `bytes`, with a fresh key.
    pub fn new(task: &Task, bytes: Vec<u8>, rights: Rights) -> Result<Self, Error> {
        Self::on(task, Block::from_vec(bytes), rights, None)
    }

    /// A window on any memory, with a fresh key or a chosen one.
    #[doc(hidden)]
    pub fn on(
        task: &Task,
        memory: Block,
        rights: Rights,
        key: Option<WindowKey>,
    ) -> Result<Self, Error> {
        if key.is_some_and(WindowKey::is_direct) {
            return Err(Error::Invalid(
                "keys whose top byte is 0xd1 cannot be chosen",
            ));
        }
        // The engine takes a word for aligned only if its logical address is aligned too.
        let span = memory.span();
        let suits = !span.is_empty() && span.as_ptr().addr().is_multiple_of(8);
        let exported = (task.is_direct() && key.is_none() && rights.is_all() && suits)
            .then(|| task.expose_block(memory.clone(), rights))
            .transpose()?;
        let key = key.or(exported.as_ref().and_then(WindowKey::direct));
        Ok(Self {
            key: key.unwrap_or_else(WindowKey::fresh),
            rights,
            base: 0,
            _exported: exported,
            memory,
        })
    }

    /// Has peers name its first byte by `base` instead of 0. Its key must have been chosen.
    #[doc(hidden)]
    #[must_use]
    pub fn based_at(self, base: u64) -> Self {
        Self { base, ..self }
    }

    /// What peers name it by.
    pub fn key(&self) -> WindowKey {
        self.key
    }

    /// Copies bytes out, from `offset`. Panics if they are out of range.
    #[track_caller]
    pub fn read(&self, offset: usize, into: &mut [u8]) {
        self.span(offset, into.len()).source().read(into);
    }

    /// Copies bytes in, at `offset`. Panics if they are out of range.
    #[track_caller]
    pub fn write(&self, offset: usize, bytes: &[u8]) {
        self.span(offset, bytes.len()).write(bytes);
    }

    #[track_caller]
    fn span(&self, offset: usize, len: usize) -> Span<'_> {
        let span = self.memory.span().get(offset, len);
        span.expect("the bytes lie inside the window")
    }

    /// Carries out one piece of a peer's access, and gives what it fetches. An atomic keeps that
    /// in `old`.
    pub(crate) fn serve<'a>(
        &'a self,
        access: &Access,
        data: Reader<'_>,
        old: &'a mut Vec<u8>,
    ) -> Result<Source<'a>, Error> {
        let needed = match (access.action, access.operator) {
            (Action::Read, _) | (Action::FetchAtomic, Operator::Read) => Rights::READ,
            (Action::Write, _) => Rights::WRITE,
            (Action::Atomic, _) => Rights::ATOMIC,
            (Action::FetchAtomic, _) => Rights::ATOMIC | Rights::READ,
        };
        let whole = self.memory.span().get(
            access.start.wrapping_sub(self.base) as usize,
            access.total as usize,
        );
        let piece = whole.and_then(|whole| whole.get(access.offset as usize, access.len as usize));
        let piece = piece.ok_or(Error::Refused(Refusal::OutOfRange))?;
        if !self.rights.contains(needed) {
            return Err(Error::Refused(Refusal::NoRights));
        }
        match access.action {
            Action::Read => return Ok(piece.source()),
            Action::Write => {
                piece.write(data.0[0]);
                piece.split(data.0[0].len()).1.write(data.0[1]);
            }
            Action::Atomic | Action::FetchAtomic => {
                let bytes = data.to_vec();
                let (operands, comparands) =
                    bytes.split_at_checked(piece.len()).ok_or(Error::Protocol)?;
                old.clear();
                Atomic::new(access.datatype, access.operator, operands, comparands)?
                    .apply(piece, old);
                if access.action.fetches() {
                    return Ok(old[..].into());
                }
            }
        }
        Ok(Source::default())
    }
}
