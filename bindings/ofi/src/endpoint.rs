//! `fi_endpoint`: opening, binding, options and closing.

use std::ffi::c_int;

use crate::abi::*;
use crate::object::{Class, hand_out, index};
use crate::progress::wait;
use crate::state::{Endpoint, lock, look_again};
use crate::stderr::{field, tell};
use crate::transfer;

const OPS: EpOps = EpOps {
    size: size_of::<EpOps>(),
    cancel,
    getopt,
    setopt,
    tx_ctx: absent,
    rx_ctx: absent,
    rx_size_left: absent,
    tx_size_left: absent,
};

const CM_OPS: CmOps = CmOps {
    size: size_of::<CmOps>(),
    setname: absent,
    getname,
    getpeer: absent,
    connect: absent,
    listen: absent,
    accept: absent,
    reject: absent,
    shutdown: absent,
    join: absent,
};

pub(crate) unsafe extern "C" fn open(
    domain: *mut FidDomain,
    info: *mut Info,
    out: Out<FidEp>,
    context: Opaque,
) -> c_int {
    // SAFETY: the contract.
    status(|| unsafe {
        let (info, domain) = (info.as_ref().ok_or(Errno(FI_EINVAL))?, index(domain));
        let state = &mut *lock();
        let task = state.task.as_ref().ok_or(Errno(FI_EOPBADSTATE))?;
        let inner = mbcf_match::Endpoint::open(task).map_err(tell);
        let mut inner = inner.or(Err(Errno(FI_EIO)))?;
        inner.set_unexpected_limit(state.settings.unexpected_limit);
        inner.outlive_peers();
        inner.watch_delays();
        if state.domains[domain].counts_accesses {
            inner.watch_accesses();
        }
        let mut endpoint = Endpoint::new(inner, domain, info.caps);
        endpoint.tx.flags = info.tx_attr.as_ref().map_or(0, |attr| attr.op_flags);
        endpoint.rx.flags = info.rx_attr.as_ref().map_or(0, |attr| attr.op_flags);
        for (_, registration) in &state.registrations {
            endpoint.serve(registration);
        }
        hand_out(out, context, state.endpoints.insert(endpoint), |fid| {
            FidEp {
                fid,
                ops: &OPS,
                cm: &CM_OPS,
                msg: &transfer::MSG_OPS,
                rma: &transfer::RMA_OPS,
                tagged: &transfer::TAGGED_OPS,
                atomic: &transfer::ATOMIC_OPS,
                collective: std::ptr::null_mut(),
            }
        });
        Ok(())
    })
}

impl Class for FidEp {
    const CLASS: usize = FI_CLASS_EP;
    const OPS: &'static Ops = &Ops {
        bind,
        control,
        ..Self::PLAIN
    };

    /// Waits until the peers have all that was sent, for as long as they are alive.
    fn release(index: usize) -> Outcome {
        {
            let state = &mut *lock();
            state.endpoints[index].begin_close(&state.registrations);
        }
        let mut state = wait(-1, |state| !state.endpoints[index].inner.is_busy());
        let endpoint = state.endpoints.remove(index).inner;
        if state.settings.prints_counters {
            let (node, counters) = (endpoint.address().node(), endpoint.counters());
            let frames = state.task.as_ref().and_then(|task| task.frames_sent());
            let frames = field("lane_frames", frames);
            tell(format_args!("node={node} {counters}{frames}"));
        }
        Ok(())
    }
}

unsafe extern "C" fn bind(ep: *mut Fid, other: *mut Fid, flags: u64) -> c_int {
    // SAFETY: the contract, and an object's class says what it is.
    status(|| unsafe {
        let endpoint = &mut lock().endpoints[index(ep.cast::<FidEp>())];
        // Sandia OpenSHMEM binds these to an endpoint that it has enabled.
        let may_be_late = [FI_CLASS_CNTR, FI_CLASS_STX_CTX].contains(&(*other).fclass);
        require(!endpoint.enabled || may_be_late, FI_EOPBADSTATE)?;
        match (*other).fclass {
            FI_CLASS_CQ => endpoint.bind_queue(index(other.cast::<FidCq>()), flags),
            FI_CLASS_CNTR => endpoint.bind_counter(index(other.cast::<FidCntr>()), flags),
            FI_CLASS_AV if endpoint.vector.is_none() => {
                endpoint.vector = Some(index(other.cast::<FidAv>()));
                Ok(())
            }
            class => require([FI_CLASS_EQ, FI_CLASS_STX_CTX].contains(&class), FI_EINVAL),
        }
    })
}

unsafe extern "C" fn control(ep: *mut Fid, command: c_int, argument: Opaque) -> c_int {
    // SAFETY: the contract, by which the argument of the commands on flags is a 64-bit word.
    status(|| unsafe {
        let endpoint = &mut lock().endpoints[index(ep.cast::<FidEp>())];
        let flags = argument.cast::<u64>();
        match command {
            FI_ENABLE => {
                require(endpoint.vector.is_some(), FI_ENOAV)?;
                endpoint.enabled = true;
            }
            FI_GETOPSFLAG => *flags = endpoint.side(*flags)?.0.flags,
            FI_SETOPSFLAG => {
                let (side, allowed) = endpoint.side(*flags)?;
                require(*flags & !(allowed | FI_SEND | FI_RECV) == 0, FI_EBADFLAGS)?;
                side.flags = *flags & allowed;
            }
            _ => return Err(Errno(FI_ENOSYS)),
        }
        Ok(())
    })
}

unsafe extern "C" fn cancel(ep: Ep, context: Opaque) -> isize {
    let state = &mut *lock();
    // SAFETY: the contract.
    let endpoint = &mut state.endpoints[unsafe { index(ep) }];
    let found = endpoint
        .inner
        .cancel(|token| token.context == context.addr());
    endpoint.report(&mut state.sinks);
    look_again();
    long_status(|| require(found, FI_ENOENT))
}

fn check_option(level: c_int, name: c_int) -> Outcome {
    require(
        (level, name) == (FI_OPT_ENDPOINT, FI_OPT_MIN_MULTI_RECV),
        FI_ENOPROTOOPT,
    )
}

unsafe extern "C" fn getopt(
    ep: Ep,
    level: c_int,
    name: c_int,
    value: *mut u8,
    len: *mut usize,
) -> c_int {
    // SAFETY: the contract.
    status(|| unsafe {
        check_option(level, name)?;
        let least = lock().endpoints[index(ep)].min_multi_recv;
        give_bytes(&least.to_ne_bytes(), value, len)
    })
}

unsafe extern "C" fn setopt(
    ep: Ep,
    level: c_int,
    name: c_int,
    value: *const usize,
    len: usize,
) -> c_int {
    // SAFETY: the contract.
    status(|| unsafe {
        check_option(level, name)?;
        require(len == size_of::<usize>(), FI_EINVAL)?;
        lock().endpoints[index(ep)].min_multi_recv = value.read_unaligned();
        Ok(())
    })
}

unsafe extern "C" fn getname(ep: Ep, name: *mut u8, len: *mut usize) -> c_int {
    // SAFETY: the contract.
    status(|| unsafe {
        let address = lock().endpoints[index(ep)].inner.address();
        give_bytes(&address.to_bytes(), name, len)
    })
}
