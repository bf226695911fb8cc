//! Objects, and the tables of functions that libfabric's inline calls go through.

use std::ffi::{c_char, c_int, c_void};

use libc::iovec;

use super::constants::FI_ENOSYS;
use super::data::*;

pub(crate) type Ep = *mut FidEp;
pub(crate) type Iov = *const iovec;
pub(crate) type Iocs = *const Ioc;

/// Where a new object is returned.
pub(crate) type Out<F> = *mut *mut F;

type Open<Parent, Attr, F> = unsafe extern "C" fn(*mut Parent, *mut Attr, Out<F>, Opaque) -> c_int;
type Register<M> = unsafe extern "C" fn(
    *mut Fid,
    *const M,
    usize,
    u64,
    u64,
    u64,
    u64,
    Out<FidMr>,
    Opaque,
) -> c_int;

/// A function that we do not offer. A C caller cleans up its own arguments and reads an `int`
/// from the same register as an `ssize_t`, so [`absent`] stands in for any.
type Absent = extern "C" fn() -> isize;

pub(crate) extern "C" fn absent() -> isize {
    -FI_ENOSYS as isize
}

structures! {
    Provider = "fi_provider" {
        version: u32,
        fi_version: u32,
        context: [usize; 4],
        name: *const c_char,
        getinfo: unsafe extern "C" fn(
            u32, *const c_char, *const c_char, u64, *const Info, *mut *mut Info,
        ) -> c_int,
        fabric: unsafe extern "C" fn(*mut FabricAttr, Out<FidFabric>, Opaque) -> c_int,
        cleanup: extern "C" fn(),
    }
    Fid = "fid" {
        fclass: usize,
        context: Opaque,
        ops: &'static Ops,
    }
    FidFabric = "fid_fabric" {
        fid: Fid,
        ops: &'static FabricOps,
        api_version: u32,
    }
    FidDomain = "fid_domain" {
        fid: Fid,
        ops: &'static DomainOps,
        mr: &'static MrOps,
    }
    FidAv = "fid_av" {
        fid: Fid,
        ops: &'static AvOps,
    }
    FidEq = "fid_eq" {
        fid: Fid,
        ops: &'static EqOps,
    }
    FidCq = "fid_cq" {
        fid: Fid,
        ops: &'static CqOps,
    }
    FidCntr = "fid_cntr" {
        fid: Fid,
        ops: &'static CntrOps,
    }
    FidStx = "fid_stx" {
        fid: Fid,
        ops: Opaque,
    }
    FidMr = "fid_mr" {
        fid: Fid,
        mem_desc: Opaque,
        key: u64,
    }
    FidEp = "fid_ep" {
        fid: Fid,
        ops: &'static EpOps,
        cm: &'static CmOps,
        msg: &'static MsgOps,
        rma: &'static RmaOps,
        tagged: &'static TaggedOps,
        atomic: &'static AtomicOps,
        collective: Opaque,
    }
    Ops = "fi_ops" {
        size: usize,
        close: unsafe extern "C" fn(*mut Fid) -> c_int,
        bind: unsafe extern "C" fn(*mut Fid, *mut Fid, u64) -> c_int,
        control: unsafe extern "C" fn(*mut Fid, c_int, Opaque) -> c_int,
        ops_open: Absent,
    }
    FabricOps = "fi_ops_fabric" {
        size: usize,
        domain: Open<FidFabric, Info, FidDomain>,
        passive_ep: Absent,
        eq_open: Open<FidFabric, EqAttr, FidEq>,
        wait_open: Absent,
        trywait: unsafe extern "C" fn(*mut FidFabric, *const *mut Fid, c_int) -> c_int,
    }
    DomainOps = "fi_ops_domain" {
        size: usize,
        av_open: Open<FidDomain, AvAttr, FidAv>,
        cq_open: Open<FidDomain, CqAttr, FidCq>,
        endpoint: Open<FidDomain, Info, FidEp>,
        scalable_ep: Absent,
        cntr_open: Open<FidDomain, CntrAttr, FidCntr>,
        poll_open: Absent,
        stx_ctx: unsafe extern "C" fn(*mut FidDomain, *mut TxAttr, Out<FidStx>, Opaque) -> c_int,
        srx_ctx: Absent,
        query_atomic: unsafe extern "C" fn(
            *mut FidDomain, c_int, c_int, *mut AtomicAttr, u64,
        ) -> c_int,
        query_collective: Absent,
    }
    MrOps = "fi_ops_mr" {
        size: usize,
        reg: Register<c_void>,
        regv: Register<iovec>,
        regattr: unsafe extern "C" fn(*mut Fid, *const MrAttr, u64, Out<FidMr>) -> c_int,
    }
    AvOps = "fi_ops_av" {
        size: usize,
        insert: unsafe extern "C" fn(
            *mut FidAv, *const u8, usize, *mut FiAddr, u64, Opaque,
        ) -> c_int,
        insertsvc: Absent,
        insertsym: Absent,
        remove: unsafe extern "C" fn(*mut FidAv, *const FiAddr, usize, u64) -> c_int,
        lookup: unsafe extern "C" fn(*mut FidAv, FiAddr, *mut u8, *mut usize) -> c_int,
        straddr: unsafe extern "C" fn(*mut FidAv, *const u8, *mut u8, *mut usize) -> *const u8,
        av_set: Absent,
    }
    EqOps = "fi_ops_eq" {
        size: usize,
        read: extern "C" fn() -> isize,
        readerr: extern "C" fn() -> isize,
        write: Absent,
        sread: extern "C" fn(Opaque, Opaque, Opaque, usize, c_int) -> isize,
        strerror: extern "C" fn() -> *const c_char,
    }
    CqOps = "fi_ops_cq" {
        size: usize,
        read: unsafe extern "C" fn(*mut FidCq, *mut u8, usize) -> isize,
        readfrom: unsafe extern "C" fn(*mut FidCq, *mut u8, usize, *mut FiAddr) -> isize,
        readerr: unsafe extern "C" fn(*mut FidCq, *mut CqErrEntry, u64) -> isize,
        sread: unsafe extern "C" fn(*mut FidCq, *mut u8, usize, Opaque, c_int) -> isize,
        sreadfrom: unsafe extern "C" fn(
            *mut FidCq, *mut u8, usize, *mut FiAddr, Opaque, c_int,
        ) -> isize,
        signal: unsafe extern "C" fn(*mut FidCq) -> c_int,
        strerror: unsafe extern "C" fn(*mut FidCq, c_int, Opaque, *mut u8, usize) -> *const u8,
    }
    CntrOps = "fi_ops_cntr" {
        size: usize,
        read: unsafe extern "C" fn(*mut FidCntr) -> u64,
        readerr: unsafe extern "C" fn(*mut FidCntr) -> u64,
        add: unsafe extern "C" fn(*mut FidCntr, u64) -> c_int,
        set: unsafe extern "C" fn(*mut FidCntr, u64) -> c_int,
        wait: unsafe extern "C" fn(*mut FidCntr, u64, c_int) -> c_int,
        adderr: unsafe extern "C" fn(*mut FidCntr, u64) -> c_int,
        seterr: unsafe extern "C" fn(*mut FidCntr, u64) -> c_int,
    }
    EpOps = "fi_ops_ep" {
        size: usize,
        cancel: unsafe extern "C" fn(Ep, Opaque) -> isize,
        getopt: unsafe extern "C" fn(Ep, c_int, c_int, *mut u8, *mut usize) -> c_int,
        setopt: unsafe extern "C" fn(Ep, c_int, c_int, *const usize, usize) -> c_int,
        tx_ctx: Absent,
        rx_ctx: Absent,
        rx_size_left: Absent,
        tx_size_left: Absent,
    }
    CmOps = "fi_ops_cm" {
        size: usize,
        setname: Absent,
        getname: unsafe extern "C" fn(Ep, *mut u8, *mut usize) -> c_int,
        getpeer: Absent,
        connect: Absent,
        listen: Absent,
        accept: Absent,
        reject: Absent,
        shutdown: Absent,
        join: Absent,
    }
    MsgOps = "fi_ops_msg" {
        size: usize,
        recv: unsafe extern "C" fn(Ep, Opaque, usize, Opaque, FiAddr, Opaque) -> isize,
        recvv: unsafe extern "C" fn(Ep, Iov, Opaque, usize, FiAddr, Opaque) -> isize,
        recvmsg: unsafe extern "C" fn(Ep, *const Msg, u64) -> isize,
        send: unsafe extern "C" fn(Ep, Opaque, usize, Opaque, FiAddr, Opaque) -> isize,
        sendv: unsafe extern "C" fn(Ep, Iov, Opaque, usize, FiAddr, Opaque) -> isize,
        sendmsg: unsafe extern "C" fn(Ep, *const Msg, u64) -> isize,
        inject: unsafe extern "C" fn(Ep, Opaque, usize, FiAddr) -> isize,
        senddata: unsafe extern "C" fn(Ep, Opaque, usize, Opaque, u64, FiAddr, Opaque) -> isize,
        injectdata: unsafe extern "C" fn(Ep, Opaque, usize, u64, FiAddr) -> isize,
    }
    TaggedOps = "fi_ops_tagged" {
        size: usize,
        recv: unsafe extern "C" fn(Ep, Opaque, usize, Opaque, FiAddr, u64, u64, Opaque) -> isize,
        recvv: unsafe extern "C" fn(Ep, Iov, Opaque, usize, FiAddr, u64, u64, Opaque) -> isize,
        recvmsg: unsafe extern "C" fn(Ep, *const MsgTagged, u64) -> isize,
        send: unsafe extern "C" fn(Ep, Opaque, usize, Opaque, FiAddr, u64, Opaque) -> isize,
        sendv: unsafe extern "C" fn(Ep, Iov, Opaque, usize, FiAddr, u64, Opaque) -> isize,
        sendmsg: unsafe extern "C" fn(Ep, *const MsgTagged, u64) -> isize,
        inject: unsafe extern "C" fn(Ep, Opaque, usize, FiAddr, u64) -> isize,
        senddata: unsafe extern "C" fn(
            Ep, Opaque, usize, Opaque, u64, FiAddr, u64, Opaque,
        ) -> isize,
        injectdata: unsafe extern "C" fn(Ep, Opaque, usize, u64, FiAddr, u64) -> isize,
    }
    RmaOps = "fi_ops_rma" {
        size: usize,
        read: unsafe extern "C" fn(Ep, Opaque, usize, Opaque, FiAddr, u64, u64, Opaque) -> isize,
        readv: unsafe extern "C" fn(Ep, Iov, Opaque, usize, FiAddr, u64, u64, Opaque) -> isize,
        readmsg: unsafe extern "C" fn(Ep, *const MsgRma, u64) -> isize,
        write: unsafe extern "C" fn(Ep, Opaque, usize, Opaque, FiAddr, u64, u64, Opaque) -> isize,
        writev: unsafe extern "C" fn(Ep, Iov, Opaque, usize, FiAddr, u64, u64, Opaque) -> isize,
        writemsg: unsafe extern "C" fn(Ep, *const MsgRma, u64) -> isize,
        inject: unsafe extern "C" fn(Ep, Opaque, usize, FiAddr, u64, u64) -> isize,
        writedata: unsafe extern "C" fn(
            Ep, Opaque, usize, Opaque, u64, FiAddr, u64, u64, Opaque,
        ) -> isize,
        injectdata: unsafe extern "C" fn(Ep, Opaque, usize, u64, FiAddr, u64, u64) -> isize,
    }
    AtomicOps = "fi_ops_atomic" {
        size: usize,
        write: unsafe extern "C" fn(
            Ep, Opaque, usize, Opaque, FiAddr, u64, u64, c_int, c_int, Opaque,
        ) -> isize,
        writev: unsafe extern "C" fn(
            Ep, Iocs, Opaque, usize, FiAddr, u64, u64, c_int, c_int, Opaque,
        ) -> isize,
        writemsg: unsafe extern "C" fn(Ep, *const MsgAtomic, u64) -> isize,
        inject: unsafe extern "C" fn(Ep, Opaque, usize, FiAddr, u64, u64, c_int, c_int) -> isize,
        readwrite: unsafe extern "C" fn(
            Ep, Opaque, usize, Opaque, Opaque, Opaque, FiAddr, u64, u64, c_int, c_int, Opaque,
        ) -> isize,
        readwritev: unsafe extern "C" fn(
            Ep, Iocs, Opaque, usize, Iocs, Opaque, usize, FiAddr, u64, u64, c_int, c_int, Opaque,
        ) -> isize,
        readwritemsg: unsafe extern "C" fn(Ep, *const MsgAtomic, Iocs, Opaque, usize, u64) -> isize,
        compwrite: unsafe extern "C" fn(
            Ep, Opaque, usize, Opaque, Opaque, Opaque, Opaque, Opaque, FiAddr, u64, u64, c_int,
            c_int, Opaque,
        ) -> isize,
        compwritev: unsafe extern "C" fn(
            Ep, Iocs, Opaque, usize, Iocs, Opaque, usize, Iocs, Opaque, usize, FiAddr, u64, u64,
            c_int, c_int, Opaque,
        ) -> isize,
        compwritemsg: unsafe extern "C" fn(
            Ep, *const MsgAtomic, Iocs, Opaque, usize, Iocs, Opaque, usize, u64,
        ) -> isize,
        writevalid: unsafe extern "C" fn(Ep, c_int, c_int, *mut usize) -> c_int,
        readwritevalid: unsafe extern "C" fn(Ep, c_int, c_int, *mut usize) -> c_int,
        compwritevalid: unsafe extern "C" fn(Ep, c_int, c_int, *mut usize) -> c_int,
    }
}
