//! The tests that need a cluster are in `testing/cluster`. They rely on this package having a test
//! of its own, since only then does `cargo test` build its programs.

use std::process::Command;

#[test]
fn both_programs_give_the_package_s_version() {
    for (name, program) in [
        ("mbcfctl", env!("CARGO_BIN_EXE_mbcfctl")),
        ("mbcfd", env!("CARGO_BIN_EXE_mbcfd")),
    ] {
        let output = Command::new(program).arg("--version").output().unwrap();
        let expected = format!("{name} {}\n", env!("CARGO_PKG_VERSION"));
        assert_eq!(String::from_utf8_lossy(&output.stdout), expected);
    }
}
