//! `fi_av`: address vectors.

use std::ffi::c_int;

use mbcf_match::{Address, Error};

use crate::abi::*;
use crate::object::{Class, hand_out, index};
use crate::state::{AddressVector, State, lock};
use crate::stderr::tell;

const OPS: AvOps = AvOps {
    size: size_of::<AvOps>(),
    insert,
    insertsvc: absent,
    insertsym: absent,
    remove,
    lookup,
    straddr,
    av_set: absent,
};

pub(crate) unsafe extern "C" fn open(
    _: *mut FidDomain,
    attr: *mut AvAttr,
    out: Out<FidAv>,
    context: Opaque,
) -> c_int {
    // SAFETY: the contract.
    status(|| unsafe {
        let attr = attr.as_mut().ok_or(Errno(FI_EINVAL))?;
        require(
            attr.name.is_null() && attr.flags & !FI_SYMMETRIC == 0,
            FI_ENOSYS,
        )?;
        if attr.r#type == 0 {
            attr.r#type = FI_AV_TABLE;
        }
        let index = lock().vectors.insert(AddressVector::default());
        hand_out(out, context, index, |fid| FidAv { fid, ops: &OPS });
        Ok(())
    })
}

impl Class for FidAv {
    const CLASS: usize = FI_CLASS_AV;

    fn release(index: usize) -> Outcome {
        let mut state = lock();
        require(!state.any_endpoint(|it| it.vector == Some(index)), FI_EBUSY)?;
        state.vectors.remove(index);
        Ok(())
    }
}

/// A job with two versions of the provider is stopped while it starts, with a message at both ends.
fn check_versions(state: &mut State, names: &[[u8; Address::BYTES]]) -> Outcome {
    // Zeros are the name in an info, which stands for no endpoint.
    let real = names.iter().filter(|name| **name != [0; Address::BYTES]);
    let mut addresses = real.map(|name| Address::from_bytes(*name));
    let Some(address) = addresses.find(|address| !address.is_compatible()) else {
        return Ok(());
    };
    match state.endpoints.iter_mut().next() {
        Some((_, endpoint)) => {
            endpoint.inner.failure(Some(address));
            endpoint.report_delays(&state.settings);
            endpoint.report(&mut state.sinks);
        }
        None => tell(Error::Version),
    }
    Err(Errno(FI_EINVAL))
}

unsafe extern "C" fn insert(
    av: *mut FidAv,
    names: *const u8,
    count: usize,
    places: *mut FiAddr,
    flags: u64,
    errors: Opaque,
) -> c_int {
    if flags & !(FI_MORE | FI_SYNC_ERR) != 0 {
        return -FI_EBADFLAGS;
    }
    // SAFETY: the contract. With FI_SYNC_ERR, the context is an `int` for each address.
    unsafe {
        let (state, names) = (&mut *lock(), items(names.cast(), count));
        if let Err(errno) = check_versions(state, names) {
            return -errno.0;
        }
        let vector = &mut state.vectors[index(av)];
        for (at, name) in names.iter().enumerate() {
            let place = vector.insert(Address::from_bytes(*name));
            if !places.is_null() {
                places.add(at).write(place);
            }
            if flags & FI_SYNC_ERR != 0 {
                errors.cast::<c_int>().add(at).write(0);
            }
        }
    }
    count as c_int
}

unsafe extern "C" fn remove(av: *mut FidAv, places: *const FiAddr, count: usize, _: u64) -> c_int {
    // SAFETY: the contract.
    let (index, places) = unsafe { (index(av), items(places, count)) };
    status(|| {
        places
            .iter()
            .try_for_each(|place| lock().vectors[index].remove(*place))
    })
}

unsafe extern "C" fn lookup(
    av: *mut FidAv,
    place: FiAddr,
    name: *mut u8,
    len: *mut usize,
) -> c_int {
    // SAFETY: the contract, by which a name that does not fit is cut short without an error.
    status(|| unsafe {
        _ = give_bytes(&lock().vectors[index(av)].get(place)?.to_bytes(), name, len);
        Ok(())
    })
}

/// The text goes into logs, so it leaves the key out.
unsafe extern "C" fn straddr(
    _: *mut FidAv,
    name: *const u8,
    text: *mut u8,
    len: *mut usize,
) -> *const u8 {
    // SAFETY: the contract.
    unsafe {
        let fifo = mbcf_user::Handle::from_bytes(name.cast::<[u8; Address::BYTES]>().read());
        let whole = format!("mbcf://{}/{}/{:x}", fifo.node(), fifo.task(), fifo.addr());
        give_text(whole.as_bytes(), text, len.replace(whole.len() + 1));
    }
    text
}
