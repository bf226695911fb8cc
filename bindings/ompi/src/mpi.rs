//! The part of Open MPI's `mpi.h` that this library uses. It is the same in versions 4 and 5.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::ptr;
use std::sync::OnceLock;

use crate::symbols::{Symbol, import};

/// A communicator, datatype, info, message, request or window. MPICH's handles are integers, which
/// pass through the same registers and stack slots unchanged.
pub(crate) type Handle = *mut c_void;

pub(crate) const SUCCESS: c_int = 0;
pub(crate) const ERR_WIN: c_int = 53;

pub(crate) const ANY_SOURCE: c_int = -1;
pub(crate) const ANY_TAG: c_int = -1;
pub(crate) const PROC_NULL: c_int = -2;
pub(crate) const THREAD_MULTIPLE: c_int = 3;
pub(crate) const COMM_TYPE_SHARED: c_int = 0;

pub(crate) const COMBINER_NAMED: c_int = 0;
pub(crate) const COMBINER_DUP: c_int = 1;
pub(crate) const COMBINER_CONTIGUOUS: c_int = 2;

#[repr(C)]
#[derive(Clone, Copy, Default)]
pub(crate) struct Status {
    pub source: c_int,
    pub tag: c_int,
    pub error: c_int,
    pub cancelled: c_int,
    pub bytes: usize,
}

/// For `?`.
pub(crate) fn check(code: c_int) -> Result<(), c_int> {
    if code == SUCCESS { Ok(()) } else { Err(code) }
}

/// The inverse of [`check`].
pub(crate) fn code(outcome: Result<(), c_int>) -> c_int {
    outcome.err().unwrap_or(SUCCESS)
}

/// Major, minor and release.
pub(crate) type Version = [u32; 3];

/// `None` under another MPI.
pub(crate) fn version() -> Option<Version> {
    /// The largest `MPI_MAX_LIBRARY_VERSION_STRING`, which is MPICH's.
    const MAX_LEN: usize = 8192;
    static VERSION: OnceLock<Option<Version>> = OnceLock::new();
    *VERSION.get_or_init(|| {
        if byte().is_null() {
            return None;
        }
        let mut text = vec![0_u8; MAX_LEN];
        // SAFETY: the buffer is long enough, and this may be called before MPI_Init.
        unsafe { get_library_version(text.as_mut_ptr().cast(), &mut 0) };
        let text = CStr::from_bytes_until_nul(&text).ok()?.to_string_lossy();
        let numbers = text.strip_prefix("Open MPI v")?;
        let mut numbers = numbers.split(|letter: char| !letter.is_ascii_digit());
        let mut number = || numbers.next()?.parse().ok();
        Some([number()?, number()?, number()?])
    })
}

/// Whether its inner structures are as this library declares them.
pub(crate) fn has_known_layouts() -> bool {
    version().is_some_and(|version| matches!(version[0], 4 | 5))
}

/// What follows the part of an `object` that is of its base `class`.
///
/// # Safety
///
/// The layouts must be known, and the object's class must derive from that one.
pub(crate) unsafe fn after<T>(class: Handle, object: Handle) -> *mut T {
    /// `opal_class_t`.
    #[repr(C)]
    struct Class {
        others: [*const c_void; 7],
        size: usize,
    }
    // SAFETY: the caller's promise.
    unsafe { object.byte_add((*class.cast::<Class>()).size).cast() }
}

/// A predefined handle is the address of a variable. It is null under another MPI.
macro_rules! handles {
    ($($name:ident = $symbol:literal;)*) => {$(
        pub(crate) fn $name() -> Handle {
            static SYMBOL: Symbol = Symbol::new(concat!($symbol, "\0"), false);
            SYMBOL.address().map_or(ptr::null_mut(), |address| address.as_ptr())
        }
    )*};
}

handles! {
    byte = "ompi_mpi_byte";
    comm_null = "ompi_mpi_comm_null";
    datatype_null = "ompi_mpi_datatype_null";
    info_null = "ompi_mpi_info_null";
    int = "ompi_mpi_int";
    message_null = "ompi_message_null";
    message_no_proc = "ompi_message_no_proc";
    spare_messages = "ompi_message_free_list";
    list_item_class = "opal_free_list_item_t_class";
    mtl = "ompi_mtl";
    no_op = "ompi_mpi_op_no_op";
    replace = "ompi_mpi_op_replace";
    request_functions = "ompi_request_functions";
    request_class = "ompi_request_t_class";
    pml = "mca_pml";
    sum = "ompi_mpi_op_sum";
}

macro_rules! functions {
    ($(fn $name:ident($($argument:ident: $type:ty),*) = $symbol:literal;)*) => {$(
        import!(pub(crate) fn $name($($argument: $type),*) = $symbol, false);
    )*};
}

pub(crate) type Query = unsafe extern "C" fn(*mut c_void, *mut Status) -> c_int;
pub(crate) type Free = unsafe extern "C" fn(*mut c_void) -> c_int;
pub(crate) type Cancel = unsafe extern "C" fn(*mut c_void, c_int) -> c_int;
pub(crate) type Operator = unsafe extern "C" fn(*mut c_void, *mut c_void, *mut c_int, *mut Handle);
pub(crate) type Access = unsafe fn(
    *mut c_void,
    c_int,
    Handle,
    c_int,
    isize,
    c_int,
    Handle,
    Handle,
    *mut Handle,
) -> c_int;

functions! {
    fn allreduce(from: *const c_int, to: *mut c_int, count: c_int, datatype: Handle, op: Handle, comm: Handle) = "PMPI_Allreduce";
    fn bsend(buffer: *const c_void, count: c_int, datatype: Handle, to: c_int, tag: c_int, comm: Handle) = "PMPI_Bsend";
    fn comm_call_errhandler(comm: Handle, code: c_int) = "PMPI_Comm_call_errhandler";
    fn comm_free(comm: *mut Handle) = "PMPI_Comm_free";
    fn comm_rank(comm: Handle, rank: *mut c_int) = "PMPI_Comm_rank";
    fn comm_size(comm: Handle, size: *mut c_int) = "PMPI_Comm_size";
    fn comm_split_type(comm: Handle, kind: c_int, key: c_int, info: Handle, part: *mut Handle) = "PMPI_Comm_split_type";
    fn fetch_and_op(operand: *const c_void, old: *mut c_void, datatype: Handle, rank: c_int, at: isize, op: Handle, window: Handle) = "PMPI_Fetch_and_op";
    fn finalized(flag: *mut c_int) = "PMPI_Finalized";
    fn get_library_version(text: *mut c_char, len: *mut c_int) = "PMPI_Get_library_version";
    fn grequest_complete(request: Handle) = "PMPI_Grequest_complete";
    fn grequest_start(query: Query, free: Free, cancel: Cancel, state: *mut c_void, request: *mut Handle) = "PMPI_Grequest_start";
    fn info_create(info: *mut Handle) = "PMPI_Info_create";
    fn info_dup(info: Handle, copy: *mut Handle) = "PMPI_Info_dup";
    fn info_free(info: *mut Handle) = "PMPI_Info_free";
    fn info_get(info: Handle, key: *const c_char, room: c_int, value: *mut c_char, found: *mut c_int) = "PMPI_Info_get";
    // Unlike MPI_Info_set, it takes a value of any length.
    fn info_set(info: Handle, key: *const c_char, value: *const c_char) = "ompi_info_set";
    fn op_create(operator: Operator, commutes: c_int, op: *mut Handle) = "PMPI_Op_create";
    fn op_free(op: *mut Handle) = "PMPI_Op_free";
    fn reduce_local(operands: *const c_void, values: *mut c_void, count: c_int, datatype: Handle, op: Handle) = "PMPI_Reduce_local";
    fn rget(local: *mut c_void, count: c_int, datatype: Handle, rank: c_int, at: isize, targets: c_int, target_type: Handle, window: Handle, request: *mut Handle) = "PMPI_Rget";
    fn rput(local: *mut c_void, count: c_int, datatype: Handle, rank: c_int, at: isize, targets: c_int, target_type: Handle, window: Handle, request: *mut Handle) = "PMPI_Rput";
    fn send_init(buffer: *const c_void, count: c_int, datatype: Handle, to: c_int, tag: c_int, comm: Handle, request: *mut Handle) = "PMPI_Send_init";
    fn type_commit(datatype: *mut Handle) = "PMPI_Type_commit";
    fn type_contiguous(count: c_int, element: Handle, datatype: *mut Handle) = "PMPI_Type_contiguous";
    fn type_create_struct(count: c_int, lengths: *const c_int, offsets: *const isize, types: *const Handle, datatype: *mut Handle) = "PMPI_Type_create_struct";
    fn type_free(datatype: *mut Handle) = "PMPI_Type_free";
    fn type_get_contents(datatype: Handle, ints: c_int, addresses: c_int, types: c_int, int: *mut c_int, address: *mut isize, inner: *mut Handle) = "PMPI_Type_get_contents";
    fn type_get_element(datatype: Handle, element: *mut Handle, count: *mut u32) = "ompi_osc_base_get_primitive_type_info";
    fn type_get_envelope(datatype: Handle, ints: *mut c_int, addresses: *mut c_int, types: *mut c_int, combiner: *mut c_int) = "PMPI_Type_get_envelope";
    fn type_get_extent(datatype: Handle, lower_bound: *mut isize, extent: *mut isize) = "PMPI_Type_get_extent";
    fn type_get_true_extent(datatype: Handle, start: *mut isize, extent: *mut isize) = "PMPI_Type_get_true_extent";
    fn type_size(datatype: Handle, size: *mut i64) = "PMPI_Type_size_x";
    fn wait(request: *mut Handle, status: *mut Status) = "PMPI_Wait";
    // Unlike MPI_Unpack, it takes a message that ends inside an element, or is over 2 GiB long.
    fn convert(from: *const c_void, count: c_int, datatype: Handle, to: *mut c_void, room: c_int, to_type: Handle) = "ompi_datatype_sndrcv";
}
