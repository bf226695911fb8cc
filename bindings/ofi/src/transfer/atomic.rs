//! Atomic operations: which exist, and how one is started.

use std::ffi::c_int;

use libc::iovec;
use mbcf_match::{Atomic, Datatype, Operator, Place};

use super::call::Call;
use crate::abi::*;
use crate::segments::Segments;
use crate::state::errno;

/// In the order of `enum fi_datatype`.
const DATATYPES: [Datatype; (FI_DOUBLE - FI_INT8) as usize + 1] = {
    use Datatype::*;
    [I8, U8, I16, U16, I32, U32, I64, U64, F32, F64]
};

/// In the order of `enum fi_op`.
#[rustfmt::skip]
const OPERATORS: [Operator; (FI_MSWAP - FI_MIN) as usize + 1] = {
    use Operator::*;
    [
        Min, Max, Sum, Product, LogicalOr, LogicalAnd, BitOr, BitAnd, LogicalXor, BitXor, Read, Write,
        SwapIfEqual, SwapIfUnequal, SwapIfAtMost, SwapIfLess, SwapIfAtLeast, SwapIfGreater, MaskedSwap,
    ]
};

/// `family` is 0, FI_FETCH_ATOMIC or FI_COMPARE_ATOMIC.
fn lookup(datatype: c_int, op: c_int, family: u64) -> Outcome<(Datatype, Operator)> {
    let found = DATATYPES
        .get(datatype as usize)
        .zip(OPERATORS.get(op as usize));
    let (&datatype, &operator) = found.ok_or(Errno(FI_EOPNOTSUPP))?;
    let suits = datatype.supports(operator)
        && operator.compares() == (family == FI_COMPARE_ATOMIC)
        && (operator != Operator::Read || family == FI_FETCH_ATOMIC);
    require(suits, FI_EOPNOTSUPP).map(|()| (datatype, operator))
}

pub(crate) unsafe extern "C" fn query_atomic(
    _: *mut FidDomain,
    datatype: c_int,
    op: c_int,
    attr: *mut AtomicAttr,
    flags: u64,
) -> c_int {
    status(|| {
        require(flags & FI_TAGGED == 0, FI_ENOSYS)?;
        require(
            [0, FI_FETCH_ATOMIC, FI_COMPARE_ATOMIC].contains(&flags),
            FI_EBADFLAGS,
        )?;
        let size = lookup(datatype, op, flags)?.0.size();
        // SAFETY: the contract.
        if let Some(attr) = unsafe { attr.as_mut() } {
            *attr = AtomicAttr {
                count: Atomic::MAX_BYTES / size,
                size,
            };
        }
        Ok(())
    })
}

pub(super) unsafe extern "C" fn valid<const FAMILY: u64>(
    _: Ep,
    datatype: c_int,
    op: c_int,
    count: *mut usize,
) -> c_int {
    status(|| {
        let size = lookup(datatype, op, FAMILY)?.0.size();
        // SAFETY: the contract.
        unsafe { count.write(Atomic::MAX_BYTES / size) };
        Ok(())
    })
}

impl Call<'_> {
    /// The call has no memory of its own, since an atomic operation counts its memory in elements.
    /// The `others` are its comparands and its results, as far as it has them.
    ///
    /// # Safety
    ///
    /// The contract, for all the memory.
    pub unsafe fn atomic(
        &self,
        at: Place,
        (datatype, op): (c_int, c_int),
        operands: &[Ioc],
        others: &[&[Ioc]],
    ) -> isize {
        let (family, way, lists) = match *others {
            [comparands, results] => (FI_COMPARE_ATOMIC, FI_READ, [operands, comparands, results]),
            [results] => (FI_FETCH_ATOMIC, FI_READ, [operands, &[], results]),
            _ => (0, FI_WRITE, [operands, &[], &[]]),
        };
        self.transmit(FI_ATOMIC | way, |call| {
            let (datatype, operator) = lookup(datatype, op, family)?;
            // SAFETY: the caller's promise.
            let [operands, comparands, results] =
                lists.map(|list| unsafe { Elements::new(list, datatype) });
            let only_reads = operator == Operator::Read;
            let len = if only_reads { &results } else { &operands }.memory().len();
            require(len <= Atomic::MAX_BYTES, FI_EMSGSIZE)?;
            let operands = match only_reads {
                true => vec![0; len].into(),
                false => operands.bytes(),
            };
            let atomic = Atomic::new(datatype, operator, &operands, &comparands.bytes())
                .map_err(|error| errno(&error))?;
            let result = (way == FI_READ).then(|| results.memory().buffer(0));
            let token = call.token_for(len)?;
            call.endpoint
                .inner
                .atomic(call.peer, at, atomic, result, self.data, token);
            Ok(())
        })
    }
}

/// Runs of elements, as runs of bytes. The usual single run needs no list.
enum Elements {
    One([iovec; 1]),
    Any(Vec<iovec>),
}

impl Elements {
    /// # Safety
    ///
    /// As [`Segments::new`], for any list whose memory is then looked at.
    unsafe fn new(list: &[Ioc], datatype: Datatype) -> Self {
        let bytes = |run: &Ioc| iovec {
            iov_base: run.addr,
            iov_len: run.count.saturating_mul(datatype.size()),
        };
        match list {
            [only] => Self::One([bytes(only)]),
            _ => Self::Any(list.iter().map(bytes).collect()),
        }
    }

    fn memory(&self) -> Segments<'_> {
        let list: &[iovec] = match self {
            Self::One(list) => list,
            Self::Any(list) => list,
        };
        // SAFETY: the promise made to `new`.
        unsafe { Segments::new(list) }
    }

    fn bytes(&self) -> std::borrow::Cow<'_, [u8]> {
        let memory = self.memory();
        memory
            .as_slice()
            .map_or_else(|| memory.to_vec().into(), Into::into)
    }
}
