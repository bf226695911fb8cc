//! The MBCF daemon. It is built with `mbcfctl` so that one `cargo install` gives both.

#![forbid(unsafe_code)]

fn main() -> std::process::ExitCode {
    let flags = Vec::from_iter(std::env::args_os().skip(1));
    mbcf_daemon::run(&flags, mbcf_daemon::Host::Machine)
}
