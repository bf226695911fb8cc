//! Finding MPI's symbols at run time, and taking the place of some.

use std::ffi::{CStr, CString, c_int, c_void};
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicPtr, Ordering};

/// Open MPI's `MPI_ERR_OTHER`, which a call returns if its symbol is missing.
pub(crate) const ERR_OTHER: c_int = 16;

/// A symbol that is looked up when it is first used.
pub(crate) struct Symbol {
    name: &'static CStr,
    /// Whether this library defines the name too.
    shadowed: bool,
    address: AtomicPtr<c_void>,
}

impl Symbol {
    /// `name` ends with a null.
    pub const fn new(name: &'static str, shadowed: bool) -> Self {
        let Ok(name) = CStr::from_bytes_with_nul(name.as_bytes()) else {
            panic!("the name lacks its null");
        };
        Self {
            name,
            shadowed,
            address: AtomicPtr::new(ptr::null_mut()),
        }
    }

    #[inline]
    pub fn address(&self) -> Option<NonNull<c_void>> {
        NonNull::new(self.address.load(Ordering::Relaxed)).or_else(|| self.find())
    }

    #[cold]
    fn find(&self) -> Option<NonNull<c_void>> {
        // A program may hold its own copy of a library's variable, and RTLD_NEXT would miss that.
        let scope = match self.shadowed {
            true => libc::RTLD_NEXT,
            false => libc::RTLD_DEFAULT,
        };
        // SAFETY: the name is a C string.
        let global = NonNull::new(unsafe { libc::dlsym(scope, self.name.as_ptr()) });
        let address = global.or_else(|| self.find_local())?;
        self.address.store(address.as_ptr(), Ordering::Relaxed);
        Some(address)
    }

    /// Python loads a module's libraries with `RTLD_LOCAL`, where only their own handles reach.
    fn find_local(&self) -> Option<NonNull<c_void>> {
        let ours = library_of(library_of as *const c_void);
        loaded_libraries().into_iter().find_map(|path| {
            // SAFETY: both are C strings, and RTLD_NOLOAD runs no code. The handle of the library
            // that has the symbol stays open, so the address stays good.
            unsafe {
                let flags = libc::RTLD_LAZY | libc::RTLD_NOLOAD;
                let library = NonNull::new(libc::dlopen(path.as_ptr(), flags))?.as_ptr();
                let found = NonNull::new(libc::dlsym(library, self.name.as_ptr()));
                let found = found.filter(|found| library_of(found.as_ptr()) != ours);
                if found.is_none() {
                    libc::dlclose(library);
                }
                found
            }
        })
    }
}

/// The base of the library that holds an address.
fn library_of(address: *const c_void) -> *mut c_void {
    // SAFETY: the structure is only pointers, and dladdr reads nothing at the address.
    unsafe {
        let mut info: libc::Dl_info = std::mem::zeroed();
        libc::dladdr(address, &mut info);
        info.dli_fbase
    }
}

fn loaded_libraries() -> Vec<CString> {
    unsafe extern "C" fn add(info: *mut libc::dl_phdr_info, _: usize, paths: *mut c_void) -> c_int {
        // SAFETY: the loader gives a valid entry, and `paths` is the vector below.
        let (path, paths) = unsafe {
            (
                CStr::from_ptr((*info).dlpi_name),
                &mut *paths.cast::<Vec<CString>>(),
            )
        };
        // The program itself has no name.
        paths.extend((!path.is_empty()).then(|| path.into()));
        0
    }
    let mut paths = Vec::new();
    // SAFETY: the vector outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(add), (&raw mut paths).cast()) };
    paths
}

/// Defines a Rust function that calls the C function `$symbol`, which returns an error code.
macro_rules! import {
    ($visibility:vis fn $name:ident($($argument:ident: $type:ty),*) = $symbol:expr, $shadowed:expr) => {
        #[allow(clippy::too_many_arguments)]
        $visibility unsafe fn $name($($argument: $type),*) -> std::ffi::c_int {
            use $crate::symbols::Symbol;
            type Function = unsafe extern "C-unwind" fn($($type),*) -> std::ffi::c_int;
            static SYMBOL: Symbol = Symbol::new(concat!($symbol, "\0"), $shadowed);
            let Some(address) = SYMBOL.address() else {
                $crate::stderr::tell(concat!("no library of this program has ", $symbol));
                return $crate::symbols::ERR_OTHER;
            };
            // SAFETY: the declaration is that of `mpi.h`, and the caller vouches for the arguments.
            unsafe { std::mem::transmute::<std::ptr::NonNull<std::ffi::c_void>, Function>(address)($($argument),*) }
        }
    };
}
pub(crate) use import;

/// Takes the place of an MPI function. In the body, `$next` calls the function that it replaces.
///
/// C programs call the `MPI_` name and Open MPI's Fortran bindings the `PMPI_` name, so both are
/// defined. A profiler calls one from the other, so a body must bear being entered twice. An error
/// handler may throw a C++ exception through it, and `pthread_cancel` unwinds too.
macro_rules! interpose {
    (fn $name:ident($($argument:ident: $type:ty),* $(,)?) via $next:ident $body:block) => {
        $crate::symbols::interpose!(@ "", $name, $next, ($($argument: $type),*), $body);
        $crate::symbols::interpose!(@ "P", $name, $next, ($($argument: $type),*), $body);
    };
    (@ $prefix:literal, $name:ident, $next:ident, ($($argument:ident: $type:ty),*), $body:block) => {
        const _: () = {
            $crate::symbols::import!(
                fn $next($($argument: $type),*) = concat!($prefix, stringify!($name)), true
            );

            #[unsafe(export_name = concat!($prefix, stringify!($name)))]
            unsafe extern "C-unwind" fn entry($($argument: $type),*) -> std::ffi::c_int $body
        };
    };
}
pub(crate) use interpose;
