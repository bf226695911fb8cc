//! What is built over the library, between real daemons and under loss.
//!
//! The ignored tests are roles for child processes.

mod active;
mod async_calls;
mod containment;
mod flows;
mod futures;
mod group_recovery;
mod groups;
mod migration;
#[allow(dead_code, unused_imports, reason = "the cluster tests use the rest")]
#[path = "../cluster/support/mod.rs"]
mod support;

fn tokio_runtime() -> tokio::runtime::Runtime {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_time().build().unwrap()
}

/// Runs a future on this thread, and fails if that hangs.
fn within_hang<T>(future: impl Future<Output = T>) -> T {
    let limited = async { tokio::time::timeout(support::HANG, future).await };
    tokio_runtime().block_on(limited).expect("it hangs")
}
