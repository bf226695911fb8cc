//! The handles that the program holds: libfabric's structure, then our number for what is behind it.

use std::ffi::c_int;

use crate::abi::*;

#[repr(C)]
struct Object<F> {
    public: F,
    index: usize,
}

/// Gives the program a new handle, whose structure `build` makes around the part that all have.
///
/// # Safety
///
/// `out` must be valid for a write.
pub(crate) unsafe fn hand_out<F: Class>(
    out: Out<F>,
    context: Opaque,
    index: usize,
    build: impl FnOnce(Fid) -> F,
) {
    let public = build(Fid {
        fclass: F::CLASS,
        context,
        ops: F::OPS,
    });
    // SAFETY: the caller's promise.
    unsafe { out.write(Box::into_raw(Box::new(Object { public, index })).cast()) }
}

/// # Safety
///
/// `object` must come from [`hand_out`] with the same `F`, and not have been freed.
#[inline]
pub(crate) unsafe fn index<F>(object: *mut F) -> usize {
    // SAFETY: the caller's promise.
    unsafe { (*object.cast::<Object<F>>()).index }
}

/// A kind of object.
pub(crate) trait Class: Sized {
    const CLASS: usize;
    const OPS: &'static Ops = &Self::PLAIN;
    /// The table of an object that can only be closed.
    const PLAIN: Ops = Ops {
        size: size_of::<Ops>(),
        close: close::<Self>,
        bind,
        control,
        ops_open: absent,
    };

    /// Ends what is behind the handle, if anything is, unless that is in use.
    fn release(_index: usize) -> Outcome {
        Ok(())
    }
}

unsafe extern "C" fn close<F: Class>(fid: *mut Fid) -> c_int {
    // SAFETY: only the table of an `F` holds this function, and by the contract the program does
    // not use an object again once it is closed.
    status(|| unsafe {
        F::release(index(fid.cast::<F>()))?;
        drop(Box::from_raw(fid.cast::<Object<F>>()));
        Ok(())
    })
}

extern "C" fn bind(_: *mut Fid, _: *mut Fid, _: u64) -> c_int {
    -FI_ENOSYS
}

extern "C" fn control(_: *mut Fid, _: c_int, _: Opaque) -> c_int {
    -FI_ENOSYS
}
