//! Endpoints: opening, binding, options and closing.

mod delay;
mod report;

use std::ffi::c_int;

use mbcf_match::{Address, Claim};
use rustc_hash::FxHashMap;

use crate::abi::*;
use crate::info::{RX_FLAGS, TX_FLAGS};
use crate::object::{Class, hand_out, index};
use crate::progress::{look_again, wait};
use crate::state::{State, lock, tell};
use crate::transfer;
pub(crate) use report::{Token, errno};

/// FI_OPT_MIN_MULTI_RECV, until the program sets it.
const MIN_MULTI_RECV: usize = 16 * 1024;

/// The kinds of completion that a counter can be bound to.
const COUNTED: [u64; 6] = [
    FI_SEND,
    FI_RECV,
    FI_READ,
    FI_WRITE,
    FI_REMOTE_READ,
    FI_REMOTE_WRITE,
];

/// The transmitting or the receiving side of an endpoint.
#[derive(Clone, Copy, Default)]
pub(crate) struct Side {
    pub queue: Option<usize>,
    /// Whether only operations with FI_COMPLETION report success.
    pub selective: bool,
    /// The flags of calls that take none.
    pub flags: u64,
}

pub(crate) struct Endpoint {
    pub inner: mbcf_match::Endpoint<Token>,
    pub domain: usize,
    pub vector: Option<usize>,
    pub tx: Side,
    pub rx: Side,
    counters: [Option<usize>; COUNTED.len()],
    pub enabled: bool,
    /// False once it has begun to close.
    pub is_open: bool,
    /// Whether receives heed the source that they are given.
    pub directed: bool,
    /// Whether a message from a source that is not in the address vector is an error.
    reports_strangers: bool,
    pub min_multi_recv: usize,
    /// By the context of the FI_PEEK that claimed them.
    pub claims: FxHashMap<usize, Claim>,
    /// How many copies of injected data are waiting to complete.
    pub copies: usize,
    /// Whether a lost peer or daemon has been told of.
    told: bool,
}

impl Endpoint {
    pub fn uses_queue(&self, index: usize) -> bool {
        [self.tx.queue, self.rx.queue].contains(&Some(index))
    }

    pub fn uses_counter(&self, index: usize) -> bool {
        self.counters.contains(&Some(index))
    }

    fn bind_queue(&mut self, index: usize, flags: u64) -> Outcome {
        require(
            flags & !(FI_SEND | FI_RECV | FI_SELECTIVE_COMPLETION) == 0,
            FI_EBADFLAGS,
        )?;
        for (way, side) in [(FI_SEND, &mut self.tx), (FI_RECV, &mut self.rx)] {
            if flags & way != 0 {
                require(side.queue.is_none(), FI_EINVAL)?;
                (side.queue, side.selective) = (Some(index), flags & FI_SELECTIVE_COMPLETION != 0);
            }
        }
        Ok(())
    }

    fn bind_counter(&mut self, index: usize, flags: u64) -> Outcome {
        require(flags & !COUNTED.iter().sum::<u64>() == 0, FI_EBADFLAGS)?;
        for (_, counter) in COUNTED
            .iter()
            .zip(&mut self.counters)
            .filter(|(kind, _)| flags & **kind != 0)
        {
            require(counter.is_none(), FI_EINVAL)?;
            *counter = Some(index);
        }
        Ok(())
    }

    /// The side that FI_GETOPSFLAG or FI_SETOPSFLAG means, and the flags that it can have.
    fn side(&mut self, flags: u64) -> Outcome<(&mut Side, u64)> {
        match flags & (FI_SEND | FI_RECV) {
            FI_SEND => Ok((&mut self.tx, TX_FLAGS)),
            FI_RECV => Ok((&mut self.rx, RX_FLAGS)),
            _ => Err(Errno(FI_EINVAL)),
        }
    }
}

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
    status(|| {
        // SAFETY: the contract.
        let (domain, caps, tx, rx) = unsafe {
            let info = info.as_ref().ok_or(Errno(FI_EINVAL))?;
            (
                index(domain),
                info.caps,
                info.tx_attr.as_ref(),
                info.rx_attr.as_ref(),
            )
        };
        let side = |flags: Option<u64>| Side {
            flags: flags.unwrap_or(0),
            ..Side::default()
        };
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
        let mut endpoint = Endpoint {
            inner,
            domain,
            vector: None,
            tx: side(tx.map(|attr| attr.op_flags)),
            rx: side(rx.map(|attr| attr.op_flags)),
            counters: Default::default(),
            enabled: false,
            is_open: true,
            directed: caps & FI_DIRECTED_RECV != 0,
            reports_strangers: caps & FI_SOURCE_ERR != 0,
            min_multi_recv: MIN_MULTI_RECV,
            claims: FxHashMap::default(),
            copies: 0,
            told: false,
        };
        for (_, registration) in &state.registrations {
            registration.open_on(&mut endpoint);
        }
        let public = FidEp {
            fid: FidEp::fid(context),
            ops: &OPS,
            cm: &CM_OPS,
            msg: &transfer::MSG_OPS,
            rma: &transfer::RMA_OPS,
            tagged: &transfer::TAGGED_OPS,
            atomic: &transfer::ATOMIC_OPS,
            collective: std::ptr::null_mut(),
        };
        // SAFETY: the contract.
        unsafe { hand_out(out, public, state.endpoints.insert(endpoint)) };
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
        lock().begin_close(index);
        let mut state = wait(-1, |state| !state.endpoints[index].inner.is_busy());
        let endpoint = state.endpoints.remove(index).inner;
        if state.settings.prints_counters {
            let (node, counters) = (endpoint.address().node(), endpoint.counters());
            let frames = state.task.as_ref().and_then(|task| task.frames_sent());
            let frames = frames.map(|count| format!(" lane_frames={count}"));
            tell(format_args!(
                "node={node} {counters}{}",
                frames.unwrap_or_default()
            ));
        }
        Ok(())
    }
}

impl State {
    /// From now on the endpoint reports nothing and serves no window, and what it was bound to may
    /// be closed.
    fn begin_close(&mut self, index: usize) {
        let endpoint = &mut self.endpoints[index];
        for (_, registration) in &self.registrations {
            registration.close_on(endpoint);
        }
        (endpoint.tx, endpoint.rx, endpoint.counters) = Default::default();
        (endpoint.vector, endpoint.is_open, endpoint.told) = (None, false, true);
        endpoint.inner.begin_close();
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
        give_bytes(
            &lock().endpoints[index(ep)].min_multi_recv.to_ne_bytes(),
            value,
            len,
        )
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
        let address: Address = lock().endpoints[index(ep)].inner.address();
        give_bytes(&address.to_bytes(), name, len)
    })
}
