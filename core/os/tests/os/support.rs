//! Isolation, and frames to test with.

use std::os::fd::AsFd;
use std::process::Command;
use std::time::Duration;

use mbcf_os::link::{Hub, Link};
use mbcf_os::poll;
use mbcf_proto::link::{Address, ETHER_TYPE, LANE_OFFSET, Rail, Wire};

/// Only a failing test waits this long.
pub const TIMEOUT: Duration = Duration::from_secs(20);

pub const A: Address = Address::Mac([2, 0, 0, 0, 0, 0xa], Rail::FIRST);
pub const B: Address = Address::Mac([2, 0, 0, 0, 0, 0xb], Rail::FIRST);

/// Declares tests that each run in a process of their own, as root of new user and network
/// namespaces.
macro_rules! isolated {
    ($($name:ident),* $(,)?) => {
        mod isolated {$(
            #[test]
            fn $name() {
                crate::support::isolate(concat!(module_path!(), "::", stringify!($name)), super::$name);
            }
        )*}
    };
}

pub fn isolate(path: &str, body: fn()) {
    if std::env::var_os("MBCF_TEST_ISOLATED").is_some() {
        run("ip link set lo up");
        return body();
    }
    let (_crate, test) = path.split_once("::").unwrap();
    let output = Command::new("unshare")
        .arg("-Urn")
        .arg(std::env::current_exe().unwrap())
        .args(["--exact", test])
        .env("MBCF_TEST_ISOLATED", "1")
        .output()
        .expect("these tests need `unshare`, from util-linux");
    let report = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(
        output.status.success() && report.contains(" 1 passed"),
        "{report}"
    );
}

pub fn run(command: &str) {
    let mut words = command.split_whitespace();
    let status = Command::new(words.next().unwrap()).args(words).status();
    assert!(
        status.is_ok_and(|status| status.success()),
        "`{command}` failed"
    );
}

/// Joins interfaces `va` and `vb`, whose addresses are [`A`] and [`B`].
pub fn make_veth(mtu: usize) {
    // Frames sent from different CPUs could overtake each other.
    mbcf_os::process::pin_to_cpu(nix::sched::sched_getcpu().unwrap()).unwrap();
    run(&format!(
        "ip link add name va address {A} mtu {mtu} type veth peer name vb address {B} mtu {mtu}"
    ));
    run("ip link set va up");
    run("ip link set vb up");
    wait_until_up("va");
    wait_until_up("vb");
}

/// An interface drops what it is given until the kernel has noticed its carrier.
pub fn wait_until_up(interface: &str) {
    for _ in 0..2000 {
        let shown = Command::new("ip")
            .args(["link", "show", interface])
            .output()
            .unwrap();
        if String::from_utf8_lossy(&shown.stdout).contains("state UP") {
            return;
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    panic!("{interface} never came up");
}

/// A link on `va`, and the hub and link on `vb`.
pub fn two_nodes(mtu: usize) -> (Link, Hub, Link) {
    make_veth(mtu);
    let (hub, b) = Hub::ethernet(&["vb"]).unwrap();
    (Hub::ethernet(&["va"]).unwrap().1, hub, b)
}

/// A frame for `lane` whose contents depend on `seed`.
pub fn frame(lane: u8, len: usize, seed: usize) -> Vec<u8> {
    let mut bytes: Vec<u8> = (0..len)
        .map(|i| ((seed >> (i % 2 * 8)) + i) as u8)
        .collect();
    bytes[12..14].copy_from_slice(&ETHER_TYPE.to_be_bytes());
    bytes[LANE_OFFSET] = lane;
    bytes
}

/// Offers frames once, and returns how many were taken.
pub fn offer(link: &mut Link, to: Address, frames: &mut [Vec<u8>]) -> usize {
    link.send(
        to,
        &mut frames.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>(),
    )
}

pub fn send(link: &mut Link, to: Address, frames: &mut [Vec<u8>]) {
    for batch in frames.chunks_mut(Link::BATCH) {
        assert_eq!(offer(link, to, batch), batch.len());
    }
}

/// Sleeps on the link until it has given `count` frames, which must all come from `from`.
pub fn collect(link: &mut Link, from: Address, count: usize) -> Vec<Vec<u8>> {
    let mut frames = Vec::new();
    while frames.len() < count {
        assert!(
            becomes_ready(link),
            "only {} of {count} frames came",
            frames.len()
        );
        link.receive(count - frames.len(), |sender, frame| {
            assert_eq!(sender, from);
            frames.push(frame.to_vec());
        });
    }
    frames
}

/// Sends frames from `va` to `vb`, and checks that they are the next to arrive.
#[track_caller]
pub fn deliver(a: &mut Link, b: &mut Link, frames: &mut [Vec<u8>]) {
    send(a, B, frames);
    assert!(
        collect(b, A, frames.len()) == frames,
        "other frames arrived"
    );
}

pub fn is_ready(fd: &impl AsFd) -> bool {
    poll::wait(&[fd.as_fd()], Some(Duration::ZERO)) != 0
}

pub fn becomes_ready(fd: &impl AsFd) -> bool {
    poll::wait(&[fd.as_fd()], Some(TIMEOUT)) != 0
}

pub fn closes_on_exec(fd: &impl AsFd) -> bool {
    nix::fcntl::fcntl(fd, nix::fcntl::FcntlArg::F_GETFD) == Ok(libc::FD_CLOEXEC)
}

/// Takes every capability from the calling thread.
pub fn drop_capabilities() {
    let mut header = [0x2008_0522u32, 0];
    // SAFETY: `capset` takes a version 3 header and two sets of three words.
    let result = unsafe { libc::syscall(libc::SYS_capset, &mut header, &[0u32; 6]) };
    assert_eq!(result, 0);
}
