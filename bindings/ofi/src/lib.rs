//! MPI/MBCF: the libfabric provider named `mbcf`, a thin shell around `mbcf-match`.
//!
//! It uses no symbol of libfabric's, so it loads however the program loaded that, and one binary
//! serves every version whose structures begin as those of 1.17 do.
//! All that is open lies in one `State`, and every transfer becomes a `Call` on an `Endpoint`.
//!
//! | From the top | Modules |
//! |---|---|
//! | Entry points, by libfabric's objects | `info`, `fabric`, `domain`, `endpoint`, `transfer`, `registration`, `address_vector`, `completion_queue`, `counter`, `event_queue`, `wait_object` |
//! | Progress, in the program's calls and on a thread | `progress`, `background` |
//! | What is open | `state` |
//! | What needs no state | `abi`, `object`, `segments`, `limits`, `settings`, `statistics`, `stderr` |
//!
//! # Safety
//!
//! Every `extern "C"` function is called through libfabric's tables, and relies on libfabric's
//! contract: objects are open ones of this provider, pointers are valid for what the manual says,
//! and a buffer is left alone until its operation completes. Comments call this *the contract*.

mod abi;
mod address_vector;
mod background;
mod completion_queue;
mod counter;
mod domain;
mod endpoint;
mod event_queue;
mod fabric;
mod info;
mod limits;
mod object;
mod progress;
mod registration;
mod segments;
mod settings;
mod state;
mod statistics;
mod stderr;
mod transfer;
mod wait_object;

use abi::{Provider, version};

/// The C library's allocator sets 64 MiB of address space aside for each thread that calls it, which
/// counts against the program's `ulimit -v`. With this one, the progress thread never does.
#[global_allocator]
static ALLOCATOR: dlmalloc::GlobalDlmalloc = dlmalloc::GlobalDlmalloc;

/// What libfabric looks for in a provider's library. It writes to the structure.
#[unsafe(no_mangle)]
extern "C" fn fi_prov_ini() -> *mut Provider {
    static mut PROVIDER: Provider = Provider {
        version: version(0, 1),
        // libfabric skips a provider that is older than the version that the program asks for.
        fi_version: version(2, 0xffff),
        context: [0; 4],
        name: info::NAME.as_ptr(),
        getinfo: info::getinfo,
        fabric: fabric::open,
        cleanup,
    };
    extern "C" fn cleanup() {}
    &raw mut PROVIDER
}
