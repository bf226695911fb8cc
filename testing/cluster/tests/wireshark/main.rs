//! `lab --capture`, and the dissector as `tshark` runs it.

mod capture;
mod channels;
mod damage;
mod formats;
mod model;
mod packet;
mod runs;
mod samples;
mod scenes;
mod sealed;
mod streams;
mod tshark;

use std::path::{Path, PathBuf};

use mbcf_tests::MBCFCTL;

fn in_packet_captures(name: &str) -> PathBuf {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    root.join("packet-captures").join(name)
}
