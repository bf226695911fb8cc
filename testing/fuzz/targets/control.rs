#![no_main]

use std::sync::LazyLock;

use mbcf_fuzz::Daemon;

static DAEMON: LazyLock<Daemon> = LazyLock::new(Daemon::start);

libfuzzer_sys::fuzz_target!(|input: &[u8]| DAEMON.control(input));
