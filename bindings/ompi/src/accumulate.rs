//! Accumulates of many pieces in Open MPI 5.
//!
//! `osc/rdma` locks the target, and then waits a round trip for each gapless piece of up to 4 KiB.
//! Here all the pieces are read at once, combined, and written at once, under that same lock. No
//! call takes the lock alone, but `MPI_Fetch_and_op` holds it while it applies an operator, and
//! takes one of ours. So the work is done inside an operator on one byte of the target.

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::ptr::{self, null_mut};

use crate::datatype::{Bytes, Items, Layout, allocate};
use crate::lifecycle::choice;
use crate::mpi::{self, Handle, SUCCESS, check, code};
use crate::symbols::interpose;

/// This way takes four round trips more than one piece does, so it pays beyond that many.
const FEW_PIECES: usize = 4;

/// The longest piece: an eighth of `osc_rdma_buffer_size`.
const PIECE: usize = 4096;

/// A piece costs about as much as this many bytes in bulk, so shorter gaps are read too.
const SHORT_GAP: usize = 256;

/// The call goes on to MPI with no items, to have its arguments checked and its request made.
macro_rules! accumulates {
    ($($name:ident($($result:ident, $results:ident, $result_type:ident)?; $($request:ident)?);)*) => {$(
        interpose! {
            fn $name(
                origin: *mut c_void, count: c_int, datatype: Handle,
                $($result: *mut c_void, $results: c_int, $result_type: Handle,)?
                rank: c_int, at: isize, targets: c_int, target_type: Handle, op: Handle, window: Handle,
                $($request: *mut Handle,)?
            ) via next {
                let target = Target { window, rank, at, count: targets, datatype: target_type };
                let result = None$(.or(Some(Items::new($result, $results, $result_type))))?;
                // SAFETY: the caller vouches for its arguments.
                unsafe {
                    let ours = Accumulate::new(Items::new(origin, count, datatype), result, target, op);
                    let left = |count| if ours.is_some() { 0 } else { count };
                    let passed = next(
                        origin, left(count), datatype, $($result, left($results), $result_type,)?
                        rank, at, left(targets), target_type, op, window, $($request)?
                    );
                    ours.filter(|_| passed == SUCCESS).map_or(passed, |ours| code(ours.run()))
                }
            }
        }
    )*};
}

accumulates! {
    MPI_Accumulate(;);
    MPI_Raccumulate(; request);
    MPI_Get_accumulate(result, results, result_type;);
    MPI_Rget_accumulate(result, results, result_type; request);
}

/// Items in a window.
#[derive(Clone, Copy)]
struct Target {
    window: Handle,
    rank: c_int,
    at: isize,
    count: c_int,
    datatype: Handle,
}

impl Target {
    /// Other items at the same displacement.
    fn with(self, bytes: &Bytes) -> Self {
        let (count, datatype) = (1, bytes.datatype());
        Self {
            count,
            datatype,
            ..self
        }
    }

    /// Calls `MPI_Rget` or `MPI_Rput`, and waits. The provider ends a write once it has landed.
    unsafe fn access(self, call: mpi::Access, local: Items) -> Result<(), c_int> {
        let mut request = null_mut();
        // SAFETY: the caller vouches for both sets of items.
        unsafe {
            check(call(
                local.start,
                local.count,
                local.datatype,
                self.rank,
                self.at,
                self.count,
                self.datatype,
                self.window,
                &mut request,
            ))?;
            check(mpi::wait(&mut request, null_mut()))
        }
    }
}

#[derive(Clone, Copy)]
struct Accumulate {
    origin: Items,
    result: Option<Items>,
    target: Target,
    layout: Layout,
    /// The predefined type that the items are made of, and how many of that.
    element: Handle,
    elements: c_int,
    op: Handle,
}

thread_local! {
    /// What [`operator`] is to do, and how that went.
    static PENDING: Cell<Option<Accumulate>> = const { Cell::new(None) };
    static OUTCOME: Cell<c_int> = const { Cell::new(SUCCESS) };
}

impl Accumulate {
    /// `None` for what is left to MPI: few pieces, bad arguments, and a read, which must not write.
    unsafe fn new(
        origin: Items,
        result: Option<Items>,
        target: Target,
        op: Handle,
    ) -> Option<Self> {
        if !choice()?.gathers_accumulates || op == mpi::no_op() {
            return None;
        }
        // SAFETY: the caller vouches for the datatypes.
        unsafe {
            let layout = Layout::of(target.count, target.datatype)?;
            let source = Layout::of(origin.count, origin.datatype)?;
            let (element, elements) = layout.elements(target.datatype)?;
            let pieces = match layout.has_gaps() || source.has_gaps() {
                true => elements as usize,
                false => layout.size.div_ceil(PIECE),
            };
            let fits = |items: Items| {
                Layout::of(items.count, items.datatype).is_some_and(|its| its.size >= layout.size)
            };
            let is_ours = pieces > FEW_PIECES
                && source.elements(origin.datatype) == Some((element, elements))
                && result.is_none_or(fits);
            is_ours.then_some(Self {
                origin,
                result,
                target,
                layout,
                element,
                elements,
                op,
            })
        }
    }

    unsafe fn run(self) -> Result<(), c_int> {
        let Target {
            window, rank, at, ..
        } = self.target;
        let (first, mut op) = (Bytes::new(self.layout.first, 1)?, null_mut());
        let mut unused = [0_u8; 2];
        let [operand, old] = (unused.each_mut()).map(|byte| first.at(ptr::from_mut(byte).cast()));
        PENDING.set(Some(self));
        // SAFETY: each buffer has the one byte that its type names.
        unsafe {
            check(mpi::op_create(operator, 0, &mut op))?;
            let locked =
                mpi::fetch_and_op(operand.start, old.start, old.datatype, rank, at, op, window);
            mpi::op_free(&mut op);
            check(locked).and(check(OUTCOME.replace(SUCCESS)))
        }
    }

    /// The caller holds the lock.
    unsafe fn apply(self) -> Result<(), c_int> {
        // SAFETY: `new` has checked that each set of items has room for the elements.
        unsafe {
            let room = || Items::allocate(self.elements, self.element);
            let ((values, _values), (operands, _operands)) = (room()?, room()?);
            if self.result.is_some() || self.op != mpi::replace() {
                self.read(values)?;
            }
            if let Some(result) = self.result {
                values.copy_to(result)?;
            }
            if self.op == mpi::replace() {
                return self.target.access(mpi::rput, self.origin);
            }
            self.origin.copy_to(operands)?;
            let (from, to) = (operands.start, values.start);
            check(mpi::reduce_local(
                from,
                to,
                self.elements,
                self.element,
                self.op,
            ))?;
            self.target.access(mpi::rput, values)
        }
    }

    unsafe fn read(self, into: Items) -> Result<(), c_int> {
        let (Layout { first, span, size }, target) = (self.layout, self.target);
        // SAFETY: the copy covers the same bytes as the target's items do.
        unsafe {
            if span == size || span - size > SHORT_GAP * self.elements as usize {
                return target.access(mpi::rget, into);
            }
            let (bytes, mut copy) = (Bytes::new(first, span)?, allocate(span));
            let copy = bytes.at(copy.as_mut_ptr().cast());
            target.with(&bytes).access(mpi::rget, copy)?;
            Items::new(copy.start, target.count, target.datatype).copy_to(into)
        }
    }
}

/// Does the pending work, and then gives MPI the byte's new value to write back.
unsafe extern "C" fn operator(_: *mut c_void, byte: *mut c_void, _: *mut c_int, kind: *mut Handle) {
    let Some(work) = PENDING.take() else { return };
    // SAFETY: `run`'s caller is still waiting, and MPI gives one item of that type.
    let outcome = unsafe {
        work.apply().and_then(|()| {
            let first = Bytes::new(work.layout.first, 1)?;
            (work.target.with(&first)).access(mpi::rget, Items::new(byte, 1, *kind))
        })
    };
    OUTCOME.set(code(outcome));
}
