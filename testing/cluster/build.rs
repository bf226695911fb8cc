//! Tells the tests where Cargo puts the workspace's programs.

use std::path::PathBuf;

fn main() {
    // This is PROFILE/build/PACKAGE/out.
    let out = PathBuf::from(std::env::var_os("OUT_DIR").expect("Cargo sets it"));
    let programs = out.ancestors().nth(3).expect("it is that deep");
    println!("cargo::rustc-env=PROGRAMS={}", programs.display());
    println!("cargo::rerun-if-changed=build.rs");
}
