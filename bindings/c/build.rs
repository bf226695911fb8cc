//! Link options of `libmbcf.so`.

fn main() {
    // Without a name of its own, a program would record the path that it was linked by.
    println!("cargo::rustc-link-arg-cdylib=-Wl,-soname,libmbcf.so");
    // The library's threads may outlive a dlclose.
    println!("cargo::rustc-link-arg-cdylib=-Wl,-z,nodelete");
    println!("cargo::rerun-if-changed=build.rs");
}
