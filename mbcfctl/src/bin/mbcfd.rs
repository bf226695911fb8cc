//! The MBCF daemon. It is built with `mbcfctl` so that one `cargo install` gives both.

#![forbid(unsafe_code)]

use clap::Parser;

fn main() -> std::process::ExitCode {
    mbcf_daemon::run(&mbcf_daemon::Options::parse())
}
