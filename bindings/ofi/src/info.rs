//! `fi_getinfo`: what the provider offers, and whether that is what the program asks for.

use std::ffi::{CStr, c_char, c_int};

use mbcf_match::Address;

use crate::abi::*;
use crate::domain::{cannot_attach, mr_mode_of};
use crate::limits::{INJECT_SIZE, IOV_LIMIT, RX_FLAGS, TX_FLAGS};

pub(crate) const NAME: &CStr = c"mbcf";

/// Queues and the tables of objects grow as needed, so these are only what programs are told to expect.
const QUEUE_SIZE: usize = 64 * 1024;
const OBJECTS: usize = 1024;

const MESSAGES: u64 = FI_MSG | FI_TAGGED;
const WINDOWS: u64 = FI_RMA | FI_ATOMIC;
const MESSAGE_WAYS: u64 = FI_SEND | FI_RECV;
const WINDOW_WAYS: u64 = FI_READ | FI_WRITE | FI_REMOTE_READ | FI_REMOTE_WRITE;
const REACH: u64 = FI_LOCAL_COMM | FI_REMOTE_COMM;
const TX_CAPS: u64 = MESSAGES | WINDOWS | FI_SEND | FI_READ | FI_WRITE | FI_FENCE;
const RX_CAPS: u64 = MESSAGES
    | WINDOWS
    | FI_RECV
    | FI_REMOTE_READ
    | FI_REMOTE_WRITE
    | FI_DIRECTED_RECV
    | FI_MULTI_RECV
    | FI_SOURCE
    | ON_REQUEST;
/// These change what other calls do, so they are given only to a program that names them.
const ON_REQUEST: u64 = FI_SOURCE_ERR | FI_RMA_EVENT;
const CAPS: u64 = TX_CAPS | RX_CAPS | REACH;

/// All but an access after a send: the engine may serve that while the message lies in the FIFO.
const ORDER: u64 = FI_ORDER_RAR
    | FI_ORDER_RAW
    | FI_ORDER_WAR
    | FI_ORDER_WAW
    | FI_ORDER_SAR
    | FI_ORDER_SAW
    | FI_ORDER_SAS
    | FI_ORDER_RMA_RAR
    | FI_ORDER_RMA_RAW
    | FI_ORDER_RMA_WAR
    | FI_ORDER_RMA_WAW
    | FI_ORDER_ATOMIC_RAR
    | FI_ORDER_ATOMIC_RAW
    | FI_ORDER_ATOMIC_WAR
    | FI_ORDER_ATOMIC_WAW;

const MAX_MESSAGE: usize = isize::MAX as usize;

/// The host reads and frees its own, longer structures, so each of ours gets this many zeroed bytes:
/// about five times the longest, `fi_domain_attr`, which leaves room for later versions.
const ROOM: usize = 1024;

/// An info and its attributes. What is missing from hints is zero, which means "any".
struct Description {
    info: Info,
    tx: TxAttr,
    rx: RxAttr,
    ep: EpAttr,
    domain: DomainAttr,
    fabric: FabricAttr,
}

impl Description {
    /// # Safety
    ///
    /// `info` must be null or valid.
    unsafe fn read(info: *const Info) -> Self {
        /// # Safety
        ///
        /// `from` must be null or valid, and zeros a valid `T`.
        unsafe fn or_zero<T: Copy>(from: *const T) -> T {
            // SAFETY: the caller's promise.
            unsafe { from.as_ref().copied().unwrap_or_else(|| std::mem::zeroed()) }
        }
        // SAFETY: the caller's promise; these structures hold only numbers and raw pointers.
        unsafe {
            let info = or_zero(info);
            Self {
                info,
                tx: or_zero(info.tx_attr),
                rx: or_zero(info.rx_attr),
                ep: or_zero(info.ep_attr),
                domain: or_zero(info.domain_attr),
                fabric: or_zero(info.fabric_attr),
            }
        }
    }

    fn is_met(&self) -> bool {
        let Self {
            info,
            tx,
            rx,
            ep,
            domain,
            ..
        } = self;
        let within = |asked: u64, offered: u64| asked & !offered == 0;
        within(
            info.caps | tx.caps | rx.caps | domain.caps,
            CAPS | FI_REMOTE_CQ_DATA,
        ) && info.addr_format == FI_FORMAT_UNSPEC
            && (info.dest_addr.is_null() || info.dest_addrlen == Address::BYTES)
            && within(tx.op_flags, TX_FLAGS)
            && within(rx.op_flags, RX_FLAGS)
            && within(tx.msg_order | rx.msg_order, ORDER)
            && tx.comp_order | rx.comp_order == 0
            && tx.inject_size <= INJECT_SIZE
            && tx.iov_limit.max(rx.iov_limit) <= IOV_LIMIT
            && tx.rma_iov_limit <= 1
            && [0, FI_EP_RDM].contains(&ep.r#type)
            && [0, FI_PROV_SPECIFIC].contains(&ep.protocol)
            && ep.max_msg_size <= MAX_MESSAGE
            && [0, 1, FI_SHARED_CONTEXT].contains(&ep.tx_ctx_cnt)
            && ep.rx_ctx_cnt <= 1
            && ep.auth_key_size | domain.auth_key_size == 0
            && domain.mr_key_size.max(domain.cq_data_size) <= 8
            && domain
                .max_ep_tx_ctx
                .max(domain.max_ep_rx_ctx)
                .max(domain.mr_iov_limit)
                <= 1
            && domain.max_ep_stx_ctx <= OBJECTS
            && domain.max_ep_srx_ctx == 0
    }

    /// Turns hints that are met into the answer. Pointers are left for [`Description::allocate`].
    fn answer(&mut self) {
        let Self {
            info,
            tx,
            rx,
            ep,
            domain,
            ..
        } = self;
        let or = |asked: c_int, usual: c_int| if asked == 0 { usual } else { asked };
        info.caps = granted(info.caps);
        (tx.caps, rx.caps) = (info.caps & TX_CAPS, info.caps & RX_CAPS);
        (info.mode, tx.mode, rx.mode, domain.mode) = (0, 0, 0, 0);
        (tx.msg_order, rx.msg_order) = (ORDER, ORDER);
        (tx.size, rx.size) = (tx.size.max(QUEUE_SIZE), rx.size.max(QUEUE_SIZE));
        (tx.iov_limit, rx.iov_limit, tx.rma_iov_limit) = (IOV_LIMIT, IOV_LIMIT, 1);
        tx.inject_size = INJECT_SIZE;
        *ep = EpAttr {
            r#type: FI_EP_RDM,
            protocol: FI_PROV_SPECIFIC,
            protocol_version: 1,
            max_msg_size: MAX_MESSAGE,
            msg_prefix_size: 0,
            max_order_raw_size: MAX_MESSAGE,
            max_order_war_size: MAX_MESSAGE,
            max_order_waw_size: MAX_MESSAGE,
            // Alternating bits say that any mask of the 64 will do.
            mem_tag_format: match ep.mem_tag_format {
                0 => 0xaaaa_aaaa_aaaa_aaaa,
                asked => asked,
            },
            tx_ctx_cnt: ep.tx_ctx_cnt.max(1),
            rx_ctx_cnt: 1,
            auth_key_size: 0,
        };
        *domain = DomainAttr {
            threading: or(domain.threading, FI_THREAD_SAFE),
            control_progress: or(domain.control_progress, FI_PROGRESS_AUTO),
            data_progress: or(domain.data_progress, FI_PROGRESS_AUTO),
            resource_mgmt: or(domain.resource_mgmt, FI_RM_ENABLED),
            av_type: or(domain.av_type, FI_AV_TABLE),
            // No bit is needed. With keys of ours, a direct lane's engine serves the memory, and
            // GASNet-EX stops unless the three bits of basic registration are kept together.
            mr_mode: match domain.mr_mode {
                mode @ (FI_MR_SCALABLE | FI_MR_BASIC) => mode,
                // The engine counts no accesses, so it would not serve these.
                _ if info.caps & FI_RMA_EVENT != 0 => 0,
                allowed => allowed & (FI_MR_VIRT_ADDR | FI_MR_ALLOCATED | FI_MR_PROV_KEY),
            },
            mr_key_size: 8,
            cq_data_size: 8,
            cq_cnt: OBJECTS,
            ep_cnt: OBJECTS,
            tx_ctx_cnt: OBJECTS,
            rx_ctx_cnt: OBJECTS,
            cntr_cnt: OBJECTS,
            max_ep_tx_ctx: 1,
            max_ep_rx_ctx: 1,
            max_ep_stx_ctx: OBJECTS,
            mr_iov_limit: 1,
            caps: REACH,
            auth_key: std::ptr::null_mut(),
            max_err_data: Address::BYTES,
            mr_cnt: QUEUE_SIZE,
            ..*domain
        };
    }

    /// A copy that `fi_freeinfo` can free.
    ///
    /// # Safety
    ///
    /// The destination address must be null or valid.
    unsafe fn allocate(self, api_version: u32) -> *mut Info {
        let name = || allocate(*b"mbcf\0").cast();
        let destination = self.info.dest_addr.cast::<[u8; Address::BYTES]>();
        // SAFETY: the caller's promise.
        let destination = unsafe { destination.as_ref() };
        allocate(Info {
            next: std::ptr::null_mut(),
            // Zeros stand for whichever address an endpoint will get.
            src_addrlen: Address::BYTES,
            src_addr: allocate([0_u8; Address::BYTES]).cast(),
            dest_addrlen: destination.map_or(0, |bytes| bytes.len()),
            dest_addr: destination.map_or(std::ptr::null_mut(), |bytes| allocate(*bytes).cast()),
            tx_attr: allocate(self.tx),
            rx_attr: allocate(self.rx),
            ep_attr: allocate(self.ep),
            domain_attr: allocate(DomainAttr {
                name: name(),
                ..self.domain
            }),
            fabric_attr: allocate(FabricAttr {
                name: name(),
                prov_name: std::ptr::null_mut(),
                api_version,
                ..self.fabric
            }),
            nic: std::ptr::null_mut(),
            ..self.info
        })
    }
}

/// What was asked for, with both directions of whatever names none.
fn granted(asked: u64) -> u64 {
    let mut caps = asked & CAPS | REACH;
    if asked & (MESSAGES | WINDOWS) == 0 {
        caps |= if asked == 0 {
            CAPS & !ON_REQUEST
        } else {
            MESSAGES | WINDOWS
        };
    }
    for (kinds, ways) in [(MESSAGES, MESSAGE_WAYS), (WINDOWS, WINDOW_WAYS)] {
        if caps & kinds != 0 && caps & ways == 0 {
            caps |= ways;
        }
    }
    caps
}

fn allocate<T>(value: T) -> *mut T {
    const { assert!(size_of::<T>() <= ROOM) };
    // SAFETY: `calloc` aligns for any of these types, and its result is checked.
    unsafe {
        let room = libc::calloc(1, ROOM).cast::<T>();
        if room.is_null() {
            std::alloc::handle_alloc_error(std::alloc::Layout::new::<T>());
        }
        room.write(value);
        room
    }
}

/// Without a daemon the provider stays out of the way, and says why only if it was named.
fn has_daemon(named: bool) -> bool {
    let socket = mbcf_user::Options::new().socket_path();
    let (exists, filter) = (socket.exists(), std::env::var("FI_PROVIDER"));
    if !exists && (named || filter.is_ok_and(|filter| filter == "mbcf")) {
        static TOLD: std::sync::Once = std::sync::Once::new();
        let cure = "start mbcfd, set MBCF_SOCKET to its socket, or try `mbcfctl lab`";
        TOLD.call_once(|| cannot_attach(format_args!("there is no daemon at {socket:?}; {cure}")));
    }
    exists
}

/// An endpoint's address exists only once it is open, so no `node` or `service` can name a peer.
pub(crate) unsafe extern "C" fn getinfo(
    api_version: u32,
    node: *const c_char,
    service: *const c_char,
    flags: u64,
    hints: *const Info,
    out: *mut *mut Info,
) -> c_int {
    // SAFETY: the contract.
    status(|| unsafe {
        // Hints that are not checked are not echoed either.
        let is_listing = flags & FI_PROV_ATTR_ONLY != 0;
        let mut asked = Description::read(if is_listing { std::ptr::null() } else { hints });
        let is_ours = |name: *mut c_char| name.is_null() || CStr::from_ptr(name) == NAME;
        let provider = asked.fabric.prov_name;
        let suits = is_listing
            || (api_version >= version(1, 5)
                && (flags & FI_SOURCE != 0 || (node.is_null() && service.is_null()))
                && is_ours(asked.domain.name)
                && is_ours(asked.fabric.name)
                && asked.is_met()
                && has_daemon(!provider.is_null() && is_ours(provider)));
        require(suits, FI_ENODATA)?;
        let offered = asked.domain.mr_mode;
        asked.answer();
        // An open domain keeps its mode. Open MPI 5 asks so for windows, after it has for messages.
        if !asked.domain.domain.is_null() {
            let mode = mr_mode_of(asked.domain.domain.cast()).ok_or(Errno(FI_ENODATA))?;
            let needs_mode = asked.info.caps & WINDOWS != 0;
            require(!needs_mode || mode & !offered == 0, FI_ENODATA)?;
            asked.domain.mr_mode = mode & offered;
        }
        out.write(asked.allocate(api_version));
        Ok(())
    })
}
