//! Ordinary memory that peers may read, write and change atomically.

mod space;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use mbcf_shm::{Block, Source, Span};
use mbcf_user::Rights;

use crate::record::{Access, Action, Reader};
use crate::task::{Region, Task};
use crate::{Atomic, Error, Operator, Refusal};
use space::{Mapping, Space};

/// A peer's name for a window.
///
/// One whose top byte is 0xd1 is of a window that the engine serves. Its other bits are the logical
/// address and, in the lowest six, the logarithm of the addresses set aside there. If those six are
/// all set, peers name the window by virtual address, and the rest say how that maps to a logical one.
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

    fn mapped(mapping: Mapping) -> Self {
        Self(Self::DIRECT | (mapping.0 * (Self::REACH + 1)) | Self::REACH)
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
        let (bits, len) = (self.key.0 & !WindowKey::KIND, len as u64);
        match bits & WindowKey::REACH {
            _ if !self.key.is_direct() => None,
            WindowKey::REACH => Mapping(bits / (WindowKey::REACH + 1)).addr(self.offset, len),
            reach => {
                (self.offset.checked_add(len)? <= 1 << reach).then(|| bits - reach + self.offset)
            }
        }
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
    /// It is dropped after the region that lies in it.
    _space: Option<Arc<Space>>,
    memory: Block,
}

impl Window {
    /// A window on `bytes`, with a fresh key.
    pub fn new(task: &Task, bytes: Vec<u8>, rights: Rights) -> Result<Self, Error> {
        Self::on(task, Block::from_vec(bytes), rights, None, 0)
    }

    /// A window on any memory, with a fresh key or a chosen one. Peers name its first byte by `base`.
    #[doc(hidden)]
    pub fn on(
        task: &Task,
        memory: Block,
        rights: Rights,
        key: Option<WindowKey>,
        base: u64,
    ) -> Result<Self, Error> {
        if key.is_some_and(WindowKey::is_direct) {
            return Err(Error::Invalid(
                "keys whose top byte is 0xd1 cannot be chosen",
            ));
        }
        let mut window = Self {
            key: key.unwrap_or_else(WindowKey::fresh),
            rights,
            base,
            _exported: None,
            _space: None,
            memory,
        };
        // The engine takes a word for aligned only if its logical address is aligned too.
        let span = window.memory.span();
        let suits = !span.is_empty() && span.as_ptr().addr().is_multiple_of(8);
        if task.is_direct() && key.is_none() && rights.is_all() && suits {
            window.export(task)?;
        }
        Ok(window)
    }

    /// Has the engine serve it, if a key can say where.
    fn export(&mut self, task: &Task) -> Result<(), Error> {
        let (memory, len) = (self.memory.clone(), self.memory.span().len() as u64);
        if self.base == 0 {
            let region = self
                ._exported
                .insert(task.expose_block(memory, self.rights)?);
            self.key = WindowKey::direct(region).unwrap_or(self.key);
        } else if let Some(space) = Space::take()
            && let mapping = space.mapping(self.base)
            && let Some(addr) = mapping.addr(self.base, len)
        {
            self._exported = Some(task.expose_block_at(addr, memory, self.rights)?);
            (self.key, self._space) = (WindowKey::mapped(mapping), Some(Arc::new(space)));
        }
        Ok(())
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
