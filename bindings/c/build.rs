//! Link options of `libmbcf.so`.

use std::os::unix::fs::symlink;
use std::path::PathBuf;

/// Its number changes only with a release that breaks programs linked against the last.
const SONAME: &str = "libmbcf.so.1";

fn main() {
    // Without a name of its own, a program would record the path that it was linked by.
    println!("cargo::rustc-link-arg-cdylib=-Wl,-soname,{SONAME}");
    // Programs then look for that name, also where Cargo leaves the library: in PROFILE and its deps.
    let out = PathBuf::from(std::env::var_os("OUT_DIR").expect("Cargo sets it"));
    if let Some(profile) = out.ancestors().nth(3) {
        for folder in [profile, &profile.join("deps")] {
            // It fails if the link is there already.
            _ = symlink("libmbcf.so", folder.join(SONAME));
        }
    }
    // The library's threads may outlive a dlclose.
    println!("cargo::rustc-link-arg-cdylib=-Wl,-z,nodelete");
    println!("cargo::rerun-if-changed=build.rs");
}
