//! `fi_mr`: the program's memory, registered as a window.

use std::ffi::{c_int, c_void};

use mbcf_match::{Error, Window, WindowKey};
use mbcf_shm::Block;
use mbcf_user::Rights;

use crate::abi::*;
use crate::object::{Class, hand_out, index};
use crate::segments::{Segments, segment};
use crate::state::{Registration, lock};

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
        hand_out(out, attr.context, index, |fid| FidMr {
            fid,
            mem_desc: std::ptr::null_mut(),
            key: key.0,
        });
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
    let owner = &mut state.domains[domain];
    // Memory that no peer may access needs no key of the program's.
    let chosen = owner.chosen_keys.as_mut().filter(|_| !rights.is_empty());
    let key = chosen.is_some().then_some(WindowKey(attr.requested_key));
    // A lane's engine counts nothing, and serves no chosen key.
    let key = key.or_else(|| owner.counts_accesses.then(WindowKey::fresh));
    let uses_addresses = owner.mr_mode & (FI_MR_VIRT_ADDR | FI_MR_BASIC) != 0;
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
        endpoint.serve(&registration);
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
            endpoint.stop_serving(&registration);
        }
        Ok(())
    }
}
