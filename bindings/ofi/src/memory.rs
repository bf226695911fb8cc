//! The program's memory: as the buffer of an operation, and registered as a window.

use std::ffi::{c_int, c_void};
use std::ptr::NonNull;

use libc::iovec;
use mbcf_match::{Buffer, Error, Window, WindowKey};
use mbcf_shm::Block;
use mbcf_user::Rights;

use crate::abi::*;
use crate::domain::Domain;
use crate::endpoint::Endpoint;
use crate::object::{Class, hand_out, index};
use crate::state::lock;

/// Segments of the program's memory.
#[derive(Clone, Copy)]
pub(crate) struct Segments<'a>(&'a [iovec]);

impl<'a> Segments<'a> {
    /// # Safety
    ///
    /// The memory must stay valid, and be left alone by the program, for as long as anything made
    /// from this lives. It must be writable only if it is received or read into, or where a peer
    /// writes to it.
    #[inline]
    pub unsafe fn new(segments: &'a [iovec]) -> Self {
        Self(segments)
    }

    #[inline]
    pub fn len(self) -> usize {
        self.0.iter().map(|segment| segment.iov_len).sum()
    }

    #[inline]
    pub fn start(self) -> usize {
        self.0.first().map_or(0, |segment| segment.iov_base.addr())
    }

    /// The bytes, if they are in one piece.
    #[inline]
    pub fn as_slice(self) -> Option<&'a [u8]> {
        match self.0 {
            [] => Some(&[]),
            // SAFETY: the promise made to `new`.
            [only] => Some(unsafe { items(only.iov_base.cast(), only.iov_len) }),
            _ => None,
        }
    }

    pub fn to_vec(self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.len());
        let pieces = self.0.chunks(1).filter_map(|one| Self(one).as_slice());
        pieces.for_each(|piece| bytes.extend_from_slice(piece));
        bytes
    }

    #[inline]
    fn blocks(self) -> impl Iterator<Item = Block> {
        self.0
            .iter()
            .filter(|segment| segment.iov_len > 0)
            .filter_map(|segment| {
                let start = NonNull::new(segment.iov_base.cast())?;
                // SAFETY: the promise made to `new`. `mbcf-match` only reads what it sends, and
                // stores to a window only for an access that changes it.
                Some(unsafe { Block::borrowed(start, segment.iov_len) })
            })
    }

    /// The memory itself, or with FI_INJECT among the `flags` a copy.
    #[inline]
    pub fn buffer(self, flags: u64) -> Buffer {
        if flags & FI_INJECT != 0 {
            return self.to_vec().into();
        }
        if let [_] = self.0 {
            return self
                .blocks()
                .next()
                .map(Buffer::from_block)
                .unwrap_or_default();
        }
        let mut buffer = Buffer::default();
        self.blocks().for_each(|block| buffer.push(block));
        buffer
    }
}

#[inline]
pub(crate) fn segment(start: Opaque, len: usize) -> [iovec; 1] {
    [iovec {
        iov_base: start,
        iov_len: len,
    }]
}

pub(crate) struct Registration {
    pub domain: usize,
    window: Window,
    /// Whether peers may access it at all.
    is_open: bool,
    /// The counter of the accesses that modify it.
    pub counter: Option<usize>,
}

impl Registration {
    pub fn key(&self) -> WindowKey {
        self.window.key()
    }

    /// Every endpoint of the domain serves it.
    pub fn open_on(&self, endpoint: &mut Endpoint) {
        if self.is_open && endpoint.is_open && endpoint.domain == self.domain {
            endpoint.inner.open_window(&self.window);
        }
    }

    /// Undoes [`Registration::open_on`].
    pub fn close_on(&self, endpoint: &mut Endpoint) {
        if self.is_open && endpoint.domain == self.domain {
            endpoint.inner.close_window(self.window.key());
        }
    }
}

pub(crate) const OPS: MrOps = MrOps {
    size: size_of::<MrOps>(),
    reg,
    regv,
    regattr,
};

unsafe extern "C" fn reg(
    domain: *mut Fid,
    start: *const c_void,
    len: usize,
    access: u64,
    offset: u64,
    key: u64,
    flags: u64,
    out: Out<FidMr>,
    context: Opaque,
) -> c_int {
    let memory = segment(start.cast_mut(), len);
    // SAFETY: the contract.
    unsafe {
        regv(
            domain,
            memory.as_ptr(),
            1,
            access,
            offset,
            key,
            flags,
            out,
            context,
        )
    }
}

unsafe extern "C" fn regv(
    domain: *mut Fid,
    mr_iov: Iov,
    iov_count: usize,
    access: u64,
    offset: u64,
    requested_key: u64,
    flags: u64,
    out: Out<FidMr>,
    context: Opaque,
) -> c_int {
    let attr = MrAttr {
        mr_iov,
        iov_count,
        access,
        offset,
        requested_key,
        context,
        auth_key_size: 0,
    };
    // SAFETY: the contract.
    unsafe { regattr(domain, &attr, flags, out) }
}

unsafe extern "C" fn regattr(
    domain: *mut Fid,
    attr: *const MrAttr,
    flags: u64,
    out: Out<FidMr>,
) -> c_int {
    // SAFETY: the contract, by which registered memory stays valid while peers access it.
    status(|| unsafe {
        let attr = &*attr;
        require(flags & !FI_RMA_EVENT == 0, FI_EBADFLAGS)?;
        require(attr.iov_count <= 1 && attr.offset == 0, FI_EINVAL)?;
        let memory = Segments::new(items(attr.mr_iov, attr.iov_count));
        let (index, key) = register(index(domain.cast::<FidDomain>()), memory, attr)?;
        let fid = FidMr::fid(attr.context);
        hand_out(
            out,
            FidMr {
                fid,
                mem_desc: std::ptr::null_mut(),
                key: key.0,
            },
            index,
        );
        Ok(())
    })
}

fn register(domain: usize, memory: Segments<'_>, attr: &MrAttr) -> Outcome<(usize, WindowKey)> {
    let block = memory.blocks().next().unwrap_or_else(|| Block::zeroed(0));
    require(
        block.span().len() == memory.len() && isize::try_from(memory.len()).is_ok(),
        FI_EINVAL,
    )?;
    let mut rights = Rights::empty();
    rights.set(Rights::READ, attr.access & FI_REMOTE_READ != 0);
    rights.set(
        Rights::WRITE | Rights::ATOMIC,
        attr.access & FI_REMOTE_WRITE != 0,
    );

    let state = &mut *lock();
    let Domain {
        mr_mode,
        counts_accesses,
        ..
    } = state.domains[domain];
    // Memory that no peer may access needs no key of the program's.
    let chosen = state.domains[domain]
        .chosen_keys
        .as_mut()
        .filter(|_| !rights.is_empty());
    let key = chosen.is_some().then_some(WindowKey(attr.requested_key));
    // A lane's engine counts nothing, and serves no chosen key.
    let key = key.or_else(|| counts_accesses.then(WindowKey::fresh));
    let uses_addresses = mr_mode & (FI_MR_VIRT_ADDR | FI_MR_BASIC) != 0;
    let base = if uses_addresses { memory.start() } else { 0 };
    let task = state.task.as_ref().ok_or(Errno(FI_EOPBADSTATE))?;
    let window =
        Window::on(task, block, rights, key, base as u64).map_err(|error| match error {
            Error::Invalid(_) => Errno(FI_EKEYREJECTED),
            _ => Errno(FI_ENOMEM),
        })?;
    let key = window.key();
    require(chosen.is_none_or(|keys| keys.insert(key)), FI_ENOKEY)?;
    let registration = Registration {
        domain,
        window,
        is_open: !rights.is_empty(),
        counter: None,
    };
    for (_, endpoint) in &mut state.endpoints {
        registration.open_on(endpoint);
    }
    Ok((state.registrations.insert(registration), key))
}

unsafe extern "C" fn bind(mr: *mut Fid, other: *mut Fid, flags: u64) -> c_int {
    // SAFETY: the contract, and an object's class says what it is.
    status(|| unsafe {
        let state = &mut *lock();
        let registration = &mut state.registrations[index(mr.cast::<FidMr>())];
        require((*other).fclass == FI_CLASS_CNTR, FI_EINVAL)?;
        require(flags == FI_REMOTE_WRITE, FI_EBADFLAGS)?;
        require(
            state.domains[registration.domain].counts_accesses,
            FI_EOPNOTSUPP,
        )?;
        require(registration.counter.is_none(), FI_EINVAL)?;
        registration.counter = Some(index(other.cast::<FidCntr>()));
        Ok(())
    })
}

/// A registration is usable from the start, so enabling it does nothing.
extern "C" fn control(_: *mut Fid, command: c_int, _: Opaque) -> c_int {
    status(|| require(command == FI_ENABLE, FI_ENOSYS))
}

impl Class for FidMr {
    const CLASS: usize = FI_CLASS_MR;
    const OPS: &'static Ops = &Ops {
        bind,
        control,
        ..Self::PLAIN
    };

    fn release(index: usize) -> Outcome {
        let state = &mut *lock();
        let registration = state.registrations.remove(index);
        let chosen = state.domains[registration.domain].chosen_keys.as_mut();
        if let Some(keys) = chosen.filter(|_| registration.is_open) {
            keys.remove(&registration.window.key());
        }
        for (_, endpoint) in &mut state.endpoints {
            registration.close_on(endpoint);
        }
        Ok(())
    }
}
