//! Signals for the processes that a test started, and what `/proc` says of them.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use mbcf_lab::Signal;
use nix::unistd::Pid;

use super::eventually;

pub fn signal(pid: u32, signal: Signal) {
    nix::sys::signal::kill(Pid::from_raw(pid.cast_signed()), signal).unwrap();
}

/// Returns once none of its threads runs.
pub fn stop(pid: u32) {
    signal(pid, Signal::SIGSTOP);
    let stopped = |status: String| status.contains("State:\tT");
    eventually("the process stops", || {
        of_threads(pid, "status").all(stopped)
    });
}

/// The time that its threads have spent on a core.
pub fn cpu_time(pid: u32) -> Duration {
    let first_field = |text: String| text.split(' ').next().unwrap().parse::<u64>().unwrap();
    Duration::from_nanos(of_threads(pid, "schedstat").map(first_field).sum())
}

/// How many descriptors a daemon has open, and how many memfds mapped. Its packet sockets are
/// left out: it keeps one for each lane that was ever used.
pub fn holdings(pid: u32) -> (usize, usize) {
    let read = |file| fs::read_to_string(format!("/proc/{pid}/{file}")).unwrap();
    let packet_sockets = read("net/packet").lines().skip(1).count();
    let descriptors = entries(pid, "fd").count() - packet_sockets;
    (descriptors, read("maps").matches("/memfd:").count())
}

/// The resident memory that it shares with nobody.
pub fn own_memory_kib(pid: u32) -> u64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let mut words = status.split_whitespace();
    words.find(|word| *word == "RssAnon:");
    words.next().unwrap().parse().unwrap()
}

/// A file of each thread that has not ended meanwhile.
pub fn of_threads(pid: u32, file: &str) -> impl Iterator<Item = String> {
    entries(pid, "task").filter_map(move |thread| fs::read_to_string(thread.join(file)).ok())
}

fn entries(pid: u32, directory: &str) -> impl Iterator<Item = PathBuf> + use<> {
    let entries = fs::read_dir(format!("/proc/{pid}/{directory}")).unwrap();
    entries.map(|entry| entry.unwrap().path())
}
