//! Real runs in a lab. The tests read fresh captures of them, and `packet-captures/` keeps one of each.

use std::env;
use std::fs::File;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use mbcf_lab::{Config, Lab, Link, Signal};
use mbcf_user::dir::{Entry, Flags, Name};
use mbcf_user::{Fault, Handle, Key, Logic, Options, PBox, Rights, SignalSpec, Task};
use pcap_file::DataLink;

use crate::{MBCFCTL, in_packet_captures, packet};

/// Only a hang takes this long.
pub const HANG: Duration = Duration::from_secs(40);

/// All goes in frames, which is what the model knows.
pub fn config(link: Link) -> Config {
    let config = Config::new(MBCFCTL).nodes(2).link(link).streams(false);
    config.daemon_args(["--peer-timeout", "40s"])
}

/// Plays `scene` and returns once `file` is complete.
pub fn record<T>(config: Config, file: &Path, scene: impl FnOnce(&Lab) -> T) -> T {
    let lab = Lab::start(config.capture(file)).unwrap();
    let outcome = scene(&lab);
    assert_eq!(lab.end().unwrap().unwrap().missed, 0);
    outcome
}

pub fn attach(lab: &Lab, node: u16, direct: bool) -> Task {
    let options = Options::new().socket(lab.socket(node));
    options.direct(direct).attach().unwrap()
}

/// Each command that a task can send, then the options, failures, parts and a combined frame.
pub fn operations(lab: &Lab, direct: bool) {
    let (task, owner) = (attach(lab, 1, direct), attach(lab, 2, direct));
    let (region, neighbour) = (owner.export(8192).unwrap(), attach(lab, 2, false));
    let high = owner.export_at(1 << 40, 4096, Rights::all()).unwrap();
    let (fifo, stream) = (owner.fifo(4096).unwrap(), owner.stream(4096).unwrap());
    let signal = owner.signal(SignalSpec::program(|_| {})).unwrap();
    let (memory, records, bytes) = (region.handle(), fifo.handle(), stream.handle());
    let (word, flag, text) = (memory.at(8), memory.at(16), memory.at(64));
    let (colours, depths) = (memory.at(256), memory.at(512));
    let long = [0x5a; 4000];
    region.on_notify(|_, _| {}).unwrap();
    let successes = [
        PBox::nop(memory).stat(),
        PBox::write(text, "hello"),
        PBox::read(text, 5),
        PBox::block_write(text, "an aligned block").stat(),
        PBox::write_flag(text, "then a flag", flag, 1).wakeup(),
        PBox::write_add(text, "then a counter", flag, 1).level(3),
        PBox::write_notify(text, "then a handler"),
        PBox::swap_if_zero(word, 40_u64),
        PBox::fetch_add(word, 2_u64),
        PBox::compare_swap(word, 42_u64, 7),
        PBox::swap(word, 0_u64),
        PBox::logical(word, Logic::Or, 0xf0_u64).stat(),
        PBox::zbuf_pack24(colours, depths, &[9, 0, 0, 0, 0x33, 0x66, 0x99, 0]).stat(),
        PBox::zbuf_pack(colours, depths, &[1, 0, 0, 0xff]).stat(),
        PBox::fifo(records, "a record").enroll(),
        PBox::fifo_eager(records, "an eager record")
            .stat()
            .reply_on_failure(),
        PBox::fifo_retry(records, "a retried record"),
        PBox::stream(bytes, "bytes, "),
        PBox::stream_eager(bytes, "more bytes, "),
        PBox::stream_retry(bytes, "and the last"),
        PBox::stream_read(bytes, 100),
        PBox::signal(signal.handle(), 7_u32).stat(),
        PBox::stop(memory),
        PBox::migration(text, "an image"),
        PBox::resume(memory),
        PBox::write(high.handle(), "a wide address").debug(),
        PBox::write(memory.at(4096), &long).stat(),
        PBox::read(memory.at(4096), long.len()),
        PBox::task_queue(memory, "a notice"),
        PBox::kernel_stop(memory),
        PBox::kernel_resume(memory),
        PBox::kernel_swap_if_zero(word, 1_u64),
        PBox::write_context(text, owner.id(), "in context"),
        PBox::block_write_context(text, owner.id(), "in context"),
        PBox::close(memory),
        PBox::task_end(memory),
    ];
    for pbox in &successes {
        task.call(pbox)
            .unwrap_or_else(|error| panic!("{}: {error}", pbox.op()));
    }

    let copier = task.copier().unwrap();
    let landing = task.export(64).unwrap();
    copier.copy(text, landing.handle(), 8).unwrap();

    let forged = Handle::new(
        memory.node(),
        memory.task(),
        Key(!memory.key().0),
        memory.addr(),
        8,
    );
    let outside = Handle::new(memory.node(), memory.task(), memory.key(), 1 << 30, 8);
    let failures = [
        (PBox::read(forged, 8), Fault::WrongKey),
        (PBox::write(outside, "lost"), Fault::OutOfRange),
        (PBox::stream_read(bytes, 100), Fault::Empty),
    ];
    for (pbox, fault) in failures {
        assert_eq!(task.call(&pbox).unwrap_err().fault(), Some(fault));
    }

    task.post(&PBox::write(text, "unsequenced").no_flow_control())
        .unwrap();
    let (first, second) = (
        attach(lab, 2, false).export(64).unwrap(),
        neighbour.export(64).unwrap(),
    );
    let chain = [
        PBox::write(first.handle(), "for one task"),
        PBox::fetch_add(first.handle().at(16), 1_u32),
        PBox::write(second.handle(), "and for another"),
    ];
    task.post_chain(&chain).unwrap();
    task.fence().unwrap();
}

/// Rounds of a write in many frames and a FETCH_ADD, until the network has lost some of them.
pub fn loss(lab: &Lab) {
    let (task, owner) = (attach(lab, 1, false), attach(lab, 2, false));
    let region = owner.export(1 << 16).unwrap();
    task.call(&PBox::nop(region.handle())).unwrap();
    lab.set_loss(20.0).unwrap();
    let repeats = || {
        let report = mbcf_user::admin::report(&lab.socket(1)).unwrap();
        serde_json::from_str::<serde_json::Value>(&report).unwrap()["counters"]["retransmits"]
            .as_u64()
            .unwrap()
    };
    let enough = repeats() + 5;
    for round in 0..1000 {
        task.post(&PBox::write(region.handle().at(64), &[0x5a; 12000]))
            .unwrap();
        assert_eq!(task.fetch_add(region.handle(), 1).unwrap(), round);
        if repeats() >= enough {
            return;
        }
    }
    panic!("nothing was lost");
}

/// Every kind of MDIR item, with a message in several parts. Returns the entries that node 2 cached.
pub fn directory(lab: &Lab) -> Vec<Entry> {
    let (owner, reader) = (attach(lab, 1, false), attach(lab, 2, false));
    let (own, remote) = (owner.directory(), reader.directory());
    own.insert("greeting", "hello").unwrap();
    assert_eq!(remote.get("greeting").unwrap(), b"hello");
    remote.insert("greeting", "taken").unwrap_err();
    let private = own.set(Name::NEW_U4, "by number", Flags::OPEN).unwrap();
    assert_eq!(remote.remote_get(&private).unwrap(), b"by number");
    own.insert(Name::NEW_U8, "public").unwrap();
    own.remove("greeting").unwrap();
    for index in 0..8 {
        own.insert(format!("{index}/{}", "long".repeat(50)), "entry")
            .unwrap();
    }
    // A daemon that starts again is told everything at once.
    drop((remote, reader));
    lab.stop_daemon(2, Signal::SIGTERM).unwrap();
    lab.start_daemon(2).unwrap();
    let remote = attach(lab, 2, false).directory();
    remote.insert("settled", "yes").unwrap();
    remote.list().unwrap()
}

/// `exchange.c` under Open MPI, with a rank on each node.
pub fn mpi(lab: &Lab) {
    let succeed = |command: &mut Command| {
        let output = command.output().expect("Open MPI should be installed");
        assert!(output.status.success(), "{output:?}");
    };
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/wireshark/exchange.c");
    let program = lab.directory().join("exchange");
    succeed(Command::new("mpicc").arg("-o").args([&program, &source]));
    let mut job = lab.command(1, "timeout");
    job.arg(HANG.as_secs().to_string())
        .args(["mbcfctl", "mpirun", "-n", "2"])
        .arg(program);
    // Cargo builds the provider into the tests' own directory.
    succeed(job.env(
        "MBCF_PROVIDER_DIR",
        env::current_exe().unwrap().parent().unwrap(),
    ));
}

/// Keeps only MBCF, as an MPI launcher's own traffic names paths of the machine that it ran on.
fn keep<T>(name: &str, link: Link, scene: impl FnOnce(&Lab) -> T) {
    let whole = tempfile::NamedTempFile::new().unwrap();
    record(config(link), whole.path(), scene);
    let mut packets = packet::read(whole.path()).unwrap();
    packets.retain(|packet| !packet.frames().is_empty());
    let kept = File::create(in_packet_captures(&format!("{name}.pcapng"))).unwrap();
    packet::write(&kept, DataLink::ETHERNET, &packets);
}

#[test]
#[ignore = "rewrites packet-captures/, and is run by its script"]
fn remake() {
    keep("operations", Link::Ethernet, |lab| operations(lab, false));
    keep("operations-udp-lanes", Link::Udp, |lab| {
        operations(lab, true)
    });
    keep("loss", Link::Ethernet, loss);
    keep("mdir", Link::Ethernet, directory);
    keep("mpi", Link::Ethernet, mpi);
}
