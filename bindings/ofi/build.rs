//! Keeps the library loaded for good.
//!
//! libfabric unloads its providers when it ends, while a direct lane's thread may still be running.

fn main() {
    println!("cargo::rustc-link-arg-cdylib=-Wl,-z,nodelete");
    println!("cargo::rerun-if-changed=build.rs");
}
