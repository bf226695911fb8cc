//! Messages on the socket of a real daemon, which runs in a thread and listens on loopback.

use std::ffi::OsString;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use mbcf_daemon::Host;
use mbcf_os::bell::Bell;
use mbcf_os::socket::Connection;
use mbcf_os::{memory, poll};
use mbcf_proto::attach::{Answer, Ask};
use mdir::{Codec, Request};
use tempfile::TempDir;
use zerocopy::{FromBytes, IntoBytes};

use crate::script::Script;

/// The daemon's limits are this low, so that a leak soon shows.
const TASKS: usize = 2;
const REGIONS: u64 = 4;
const BYTES: u64 = 1 << 20;

/// Only a hang takes this long.
const HANG: Duration = Duration::from_secs(30);

/// A daemon that runs until the process ends.
pub struct Daemon {
    directory: TempDir,
    memory: OwnedFd,
}

impl Daemon {
    /// Returns once it answers.
    pub fn start() -> Self {
        let daemon = Self {
            directory: tempfile::tempdir().unwrap(),
            memory: memory::create("fuzz", 2 * BYTES as usize).unwrap().1,
        };
        let flags = format!(
            "--no-config --node 1 --link udp --listen 127.0.0.1:0 --log-level error \
             --max-user-tasks {TASKS} --max-user-regions {REGIONS} --max-user-bytes {BYTES} \
             --max-user-entries 4 --max-user-connections 8 --socket"
        );
        let mut flags = Vec::from_iter(flags.split(' ').map(OsString::from));
        flags.push(daemon.socket().into());
        thread::spawn(move || mbcf_daemon::run(&flags, Host::Machine));
        eventually(|| Connection::connect(daemon.socket(), HANG).ok());
        daemon
    }

    /// Whatever it is sent, the daemon answers or hangs up, and afterwards all is free again.
    pub fn control(&self, input: &[u8]) {
        let script = &mut Script(input);
        let mut clients: [Option<Connection>; 3] = Default::default();
        let (mut task, bell) = (0, Bell::new().unwrap());
        while let Some(step) = script.step(8) {
            let seat = &mut clients[script.below(3)];
            let client = seat.get_or_insert_with(|| self.connect());
            let message = match step {
                0 => script.bytes().to_vec(),
                1 | 2 => {
                    let mut request = crate::directory::request(script);
                    if let Request::Set { owner, .. } = &mut request {
                        owner.0 = script.vary(task, &[0]) as u32;
                    }
                    [Ask::new(Ask::DIRECTORY).as_bytes(), &request.encode()].concat()
                }
                _ => {
                    let usual = script.pick(&[4096, 8192, 1 << 30, task]);
                    let ask = Ask {
                        addr: script.vary(usual, &[0, 1 << 63]),
                        len: script.vary(4096, &[0, BYTES]),
                        rights: script.vary(7, &[0]),
                        ..Ask::new(u32::from(script.byte()) % (Ask::NOTIFY + 1))
                    };
                    ask.as_bytes().to_vec()
                }
            };
            let all = [self.memory.as_fd(), bell.as_fd(), self.memory.as_fd()];
            let fds = &all[script.pick(&[0, 0, 1])..][..script.pick(&[0, 1, 0, 2])];
            // The directory may rightly take long, so its answer is left for whatever comes next.
            let may_wait = message.get(4..8) == Some(Ask::DIRECTORY.as_bytes());
            let mut is_open = client.send(&message, fds).is_ok();
            if is_open && !may_wait {
                match answer(client) {
                    Some(Answer { task: 0, .. }) => {}
                    Some(answer) => task = answer.task.into(),
                    None => is_open = false,
                }
            }
            if !is_open || script.byte() > 240 {
                *seat = None;
            }
        }
        drop(clients);
        eventually(|| self.take_everything());
    }

    fn take_everything(&self) -> Option<()> {
        let clients = [(); TASKS].map(|()| self.connect());
        for client in &clients {
            grant(client, &Ask::new(Ask::ATTACH), &[])?;
        }
        (1..=REGIONS).try_for_each(|number| {
            let export = Ask {
                addr: number << 30,
                len: BYTES / REGIONS,
                ..Ask::new(Ask::EXPORT)
            };
            grant(&clients[0], &export, &[self.memory.as_fd()])
        })
    }

    fn connect(&self) -> Connection {
        Connection::connect(self.socket(), HANG).unwrap()
    }

    fn socket(&self) -> PathBuf {
        self.directory.path().join("mbcfd.sock")
    }
}

fn grant(client: &Connection, ask: &Ask, fds: &[BorrowedFd<'_>]) -> Option<()> {
    client.send(ask.as_bytes(), fds).ok()?;
    (answer(client)?.refusal == 0).then_some(())
}

/// `None` if the daemon has hung up.
fn answer(client: &Connection) -> Option<Answer> {
    // A fuzzer's timer interrupts the wait.
    eventually(|| (poll::wait(&[client.as_fd()], Some(HANG)) != 0).then_some(()));
    let mut message = [0; Answer::MAX_LEN];
    let len = client.receive(&mut message, &mut Vec::new()).unwrap();
    (len > 0).then(|| Answer::read_from_prefix(&message[..len]).unwrap().0)
}

fn eventually<T>(mut attempt: impl FnMut() -> Option<T>) {
    let end = Instant::now() + HANG;
    while attempt().is_none() {
        assert!(Instant::now() < end, "the daemon hangs or has leaked");
        thread::sleep(Duration::from_millis(1));
    }
}
