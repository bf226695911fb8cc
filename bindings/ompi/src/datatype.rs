//! Memory as MPI describes it: a count of items of a datatype.

use std::ffi::{c_int, c_void};
use std::ptr::null_mut;

use crate::mpi::{self, Handle, check};
use crate::stderr::tell;

/// Room for `len` bytes, which only MPI writes and reads.
pub(crate) fn allocate(len: usize) -> Vec<u8> {
    let mut room = Vec::new();
    if room.try_reserve_exact(len).is_err() {
        tell(format_args!("no memory for a copy of {len} bytes"));
        std::process::abort();
    }
    room
}

#[derive(Clone, Copy)]
pub(crate) struct Items {
    pub start: *mut c_void,
    pub count: c_int,
    pub datatype: Handle,
}

impl Items {
    pub fn new(start: *mut c_void, count: c_int, datatype: Handle) -> Self {
        Self {
            start,
            count,
            datatype,
        }
    }

    /// Room for items of a predefined type, which lasts as long as the vector.
    pub unsafe fn allocate(count: c_int, datatype: Handle) -> Result<(Self, Vec<u8>), c_int> {
        let mut extent = 0;
        // SAFETY: it is a datatype.
        check(unsafe { mpi::type_get_extent(datatype, &mut 0, &mut extent) })?;
        let mut memory = allocate(count as usize * extent as usize);
        Ok((
            Self::new(memory.as_mut_ptr().cast(), count, datatype),
            memory,
        ))
    }

    /// As a message from these to those would.
    pub unsafe fn copy_to(self, to: Self) -> Result<(), c_int> {
        let Self {
            start,
            count,
            datatype,
        } = self;
        // SAFETY: the caller vouches for both.
        check(unsafe { mpi::convert(start, count, datatype, to.start, to.count, to.datatype) })
    }
}

/// Where the bytes of some items lie.
#[derive(Clone, Copy)]
pub(crate) struct Layout {
    /// The offset of the lowest, the distance from there to the end of the highest, and how many.
    pub first: isize,
    pub span: usize,
    pub size: usize,
}

impl Layout {
    /// `None` if they have no bytes, or the arguments are bad, which is for MPI to report.
    pub unsafe fn of(count: c_int, datatype: Handle) -> Option<Self> {
        if count <= 0 || datatype.is_null() || datatype == mpi::datatype_null() {
            return None;
        }
        let (mut size, mut extent, mut first, mut span) = (0, 0, 0, 0);
        // SAFETY: it is a datatype.
        unsafe {
            mpi::type_size(datatype, &mut size);
            mpi::type_get_extent(datatype, &mut 0, &mut extent);
            mpi::type_get_true_extent(datatype, &mut first, &mut span);
        }
        let last = extent.checked_mul(count as isize - 1)?;
        (size > 0).then_some(Self {
            first: first + last.min(0),
            span: span as usize + last.unsigned_abs(),
            size: (size as usize).checked_mul(count as usize)?,
        })
    }

    pub fn has_gaps(self) -> bool {
        self.span > self.size
    }

    /// The one predefined type that their `datatype` is made of, and how many of that they hold.
    pub unsafe fn elements(self, datatype: Handle) -> Option<(Handle, c_int)> {
        let mut element = null_mut();
        // SAFETY: both are datatypes, unless the second is left null.
        let size = unsafe {
            mpi::type_get_element(datatype, &mut element, &mut 0);
            Self::of(1, element)?.size
        };
        Some((element, (self.size / size).try_into().ok()?))
    }
}

/// A datatype for a run of bytes at an offset. It may be longer than an `int` can count.
pub(crate) struct Bytes {
    datatype: Derived,
    offset: isize,
}

impl Bytes {
    pub fn new(offset: isize, len: usize) -> Result<Self, c_int> {
        /// The largest power of two that an `int` can count.
        const BLOCK: usize = 1 << 30;
        let counts = [len / BLOCK, len % BLOCK].map(|count| count as c_int);
        let offsets = [offset, offset + (len - len % BLOCK).cast_signed()];
        // SAFETY: each array has two elements.
        let datatype = unsafe {
            let block = Derived::new(|it| mpi::type_contiguous(BLOCK as c_int, mpi::byte(), it))?;
            let types = [block.0, mpi::byte()];
            Derived::new(|it| {
                mpi::type_create_struct(2, counts.as_ptr(), offsets.as_ptr(), types.as_ptr(), it)
            })?
        };
        Ok(Self { datatype, offset })
    }

    pub fn datatype(&self) -> Handle {
        self.datatype.0
    }

    /// The item whose first byte is there.
    pub fn at(&self, first: *mut c_void) -> Items {
        Items::new(first.wrapping_byte_offset(-self.offset), 1, self.datatype())
    }
}

/// A committed datatype of our own. A request that uses it keeps it for as long as it is needed.
pub(crate) struct Derived(pub Handle);

impl Derived {
    /// `make` must store a new datatype, or fail.
    pub unsafe fn new(make: impl FnOnce(*mut Handle) -> c_int) -> Result<Self, c_int> {
        let mut handle = null_mut();
        check(make(&mut handle))?;
        let mut made = Self(handle);
        // SAFETY: the caller's promise.
        check(unsafe { mpi::type_commit(&mut made.0) }).map(|()| made)
    }
}

impl Drop for Derived {
    fn drop(&mut self) {
        // SAFETY: it is ours.
        unsafe { mpi::type_free(&mut self.0) };
    }
}
