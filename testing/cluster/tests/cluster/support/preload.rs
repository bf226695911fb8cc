//! Replaces a function of the C library in a program that a test starts.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

/// Compiles `source` in `directory`, and returns the value for `LD_PRELOAD`.
pub fn preload(directory: &Path, source: &str) -> PathBuf {
    let (file, library) = (directory.join("preload.c"), directory.join("preload.so"));
    let includes = ["errno", "sched", "string", "sys/syscall", "unistd"];
    let includes = includes.map(|name| format!("#include <{name}.h>\n"));
    fs::write(&file, includes.concat() + source).unwrap();
    let mut cc = Command::new("cc");
    cc.args(["-D_GNU_SOURCE", "-shared", "-fPIC", "-o"]);
    assert!(cc.arg(&library).arg(file).status().unwrap().success());
    library
}
