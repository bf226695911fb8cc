//! Attributes, entries and descriptions of transfers. Each ends with the last field that we use.

use std::ffi::{c_char, c_int, c_void};

use libc::iovec;

/// A pointer that we only pass on, or whose type is given elsewhere.
pub(crate) type Opaque = *mut c_void;

/// A peer's place in an address vector.
pub(crate) type FiAddr = u64;

structures! {
    Info = "fi_info" {
        next: *mut Info,
        caps: u64,
        mode: u64,
        addr_format: u32,
        src_addrlen: usize,
        dest_addrlen: usize,
        src_addr: *mut u8,
        dest_addr: *mut u8,
        handle: Opaque,
        tx_attr: *mut TxAttr,
        rx_attr: *mut RxAttr,
        ep_attr: *mut EpAttr,
        domain_attr: *mut DomainAttr,
        fabric_attr: *mut FabricAttr,
        nic: Opaque,
    }
    TxAttr = "fi_tx_attr" {
        caps: u64,
        mode: u64,
        op_flags: u64,
        msg_order: u64,
        comp_order: u64,
        inject_size: usize,
        size: usize,
        iov_limit: usize,
        rma_iov_limit: usize,
    }
    RxAttr = "fi_rx_attr" {
        caps: u64,
        mode: u64,
        op_flags: u64,
        msg_order: u64,
        comp_order: u64,
        total_buffered_recv: usize,
        size: usize,
        iov_limit: usize,
    }
    EpAttr = "fi_ep_attr" {
        r#type: c_int,
        protocol: u32,
        protocol_version: u32,
        max_msg_size: usize,
        msg_prefix_size: usize,
        max_order_raw_size: usize,
        max_order_war_size: usize,
        max_order_waw_size: usize,
        mem_tag_format: u64,
        tx_ctx_cnt: usize,
        rx_ctx_cnt: usize,
        auth_key_size: usize,
    }
    DomainAttr = "fi_domain_attr" {
        domain: Opaque,
        name: *mut c_char,
        threading: c_int,
        control_progress: c_int,
        data_progress: c_int,
        resource_mgmt: c_int,
        av_type: c_int,
        mr_mode: c_int,
        mr_key_size: usize,
        cq_data_size: usize,
        cq_cnt: usize,
        ep_cnt: usize,
        tx_ctx_cnt: usize,
        rx_ctx_cnt: usize,
        max_ep_tx_ctx: usize,
        max_ep_rx_ctx: usize,
        max_ep_stx_ctx: usize,
        max_ep_srx_ctx: usize,
        cntr_cnt: usize,
        mr_iov_limit: usize,
        caps: u64,
        mode: u64,
        auth_key: Opaque,
        auth_key_size: usize,
        max_err_data: usize,
        mr_cnt: usize,
    }
    FabricAttr = "fi_fabric_attr" {
        fabric: Opaque,
        name: *mut c_char,
        prov_name: *mut c_char,
        prov_version: u32,
        api_version: u32,
    }
    AvAttr = "fi_av_attr" {
        r#type: c_int,
        rx_ctx_bits: c_int,
        count: usize,
        ep_per_node: usize,
        name: *const c_char,
        map_addr: Opaque,
        flags: u64,
    }
    CqAttr = "fi_cq_attr" {
        size: usize,
        flags: u64,
        format: c_int,
        wait_obj: c_int,
    }
    EqAttr = "fi_eq_attr" {
        size: usize,
        flags: u64,
        wait_obj: c_int,
    }
    CntrAttr = "fi_cntr_attr" {
        events: c_int,
        wait_obj: c_int,
        wait_set: Opaque,
        flags: u64,
    }
    MrAttr = "fi_mr_attr" {
        mr_iov: *const iovec,
        iov_count: usize,
        access: u64,
        offset: u64,
        requested_key: u64,
        context: Opaque,
        auth_key_size: usize,
    }
    AtomicAttr = "fi_atomic_attr" {
        count: usize,
        size: usize,
    }
    CqEntry = "fi_cq_tagged_entry" {
        op_context: usize,
        flags: u64,
        len: usize,
        buf: usize,
        data: u64,
        tag: u64,
    }
    CqErrEntry = "fi_cq_err_entry" {
        op_context: usize,
        flags: u64,
        len: usize,
        buf: usize,
        data: u64,
        tag: u64,
        olen: usize,
        err: c_int,
        prov_errno: c_int,
        err_data: Opaque,
        err_data_size: usize,
    }
    Ioc = "fi_ioc" {
        addr: Opaque,
        count: usize,
    }
    RmaIov = "fi_rma_iov" {
        addr: u64,
        len: usize,
        key: u64,
    }
    RmaIoc = "fi_rma_ioc" {
        addr: u64,
        count: usize,
        key: u64,
    }
    Msg = "fi_msg" {
        msg_iov: *const iovec,
        desc: Opaque,
        iov_count: usize,
        addr: FiAddr,
        context: Opaque,
        data: u64,
    }
    MsgTagged = "fi_msg_tagged" {
        msg_iov: *const iovec,
        desc: Opaque,
        iov_count: usize,
        addr: FiAddr,
        tag: u64,
        ignore: u64,
        context: Opaque,
        data: u64,
    }
    MsgRma = "fi_msg_rma" {
        msg_iov: *const iovec,
        desc: Opaque,
        iov_count: usize,
        addr: FiAddr,
        rma_iov: *const RmaIov,
        rma_iov_count: usize,
        context: Opaque,
        data: u64,
    }
    MsgAtomic = "fi_msg_atomic" {
        msg_iov: *const Ioc,
        desc: Opaque,
        iov_count: usize,
        addr: FiAddr,
        rma_iov: *const RmaIoc,
        rma_iov_count: usize,
        datatype: c_int,
        op: c_int,
        context: Opaque,
        data: u64,
    }
}
