use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;

use mbcf_os::bell::Bell;
use mbcf_os::socket::{BindError, Connection, Listener};
use nix::sys::resource::{Resource, setrlimit};
use nix::sys::stat::{Mode, umask};

use crate::support::*;

// A child forked by another test would hold copies of these tests' descriptors for a moment.
isolated!(
    a_listener_is_public_exclusive_and_tidy,
    only_a_dead_socket_is_replaced,
    one_of_many_racing_listeners_wins,
    running_out_of_descriptors_neither_spins_nor_leaks,
    a_truncated_message_leaks_no_descriptor,
    last_words_come_before_the_end,
);

fn a_listener_is_public_exclusive_and_tidy() {
    umask(Mode::from_bits_truncate(0o077));
    let root = tempfile::tempdir().unwrap();
    let (directory, path) = (root.path().join("run"), root.path().join("run/socket"));
    let listener = Listener::bind(&path).unwrap();
    let mode = |path| fs::metadata(path).unwrap().permissions().mode() & 0o777;
    assert_eq!((mode(&directory), mode(&path)), (0o755, 0o666));

    assert!(matches!(Listener::bind(&path), Err(BindError::InUse(_))));
    assert!(listener.accept().unwrap().is_none());
    let client = Connection::connect(&path, TIMEOUT).unwrap();
    let server = listener.accept().unwrap().unwrap();
    assert!(closes_on_exec(&listener) && closes_on_exec(&client) && closes_on_exec(&server));
    drop(listener);
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 0);
}

fn only_a_dead_socket_is_replaced() {
    let root = tempfile::tempdir().unwrap();
    let path = root.path().join("socket");
    let stranger = UnixListener::bind(&path).unwrap();
    assert!(matches!(Listener::bind(&path), Err(BindError::InUse(_))));
    drop(stranger);
    File::create(root.path().join("socket.lock")).unwrap();
    drop(Listener::bind(&path).unwrap());

    fs::write(&path, "precious").unwrap();
    assert!(matches!(
        Listener::bind(&path),
        Err(BindError::NotASocket(_))
    ));
    assert_eq!(fs::read(&path).unwrap(), b"precious");
    assert!(matches!(
        Listener::bind(root.path().join("x".repeat(108))),
        Err(BindError::TooLong(_))
    ));
}

fn one_of_many_racing_listeners_wins() {
    let root = tempfile::tempdir().unwrap();
    let path = root.path().join("socket");
    for _ in 0..100 {
        drop(UnixListener::bind(&path).unwrap());
        let results = std::thread::scope(|scope| {
            [(); 4]
                .map(|()| scope.spawn(|| Listener::bind(&path)))
                .map(|racer| racer.join().unwrap())
        });
        assert_eq!(results.iter().flatten().count(), 1);
    }
}

fn running_out_of_descriptors_neither_spins_nor_leaks() {
    let root = tempfile::tempdir().unwrap();
    let path = root.path().join("socket");
    let listener = Listener::bind(&path).unwrap();
    let clients = [(); 2].map(|()| Connection::connect(&path, TIMEOUT).unwrap());
    let (ours, theirs) = Connection::pair().unwrap();
    theirs.send(b"two", &[ours.as_fd(), ours.as_fd()]).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, 64, 64).unwrap();
    let mut hoard: Vec<_> = std::iter::from_fn(|| Bell::new().ok()).collect();

    let mut fds = Vec::new();
    for client in &clients {
        assert_eq!(
            listener.accept().unwrap_err().raw_os_error(),
            Some(libc::EMFILE)
        );
        assert_eq!(client.receive(&mut [0], &mut fds).unwrap(), 0);
    }
    assert!(!is_ready(&listener) && listener.accept().unwrap().is_none());

    hoard.pop();
    assert_eq!(
        ours.receive(&mut [0; 3], &mut fds).unwrap_err().kind(),
        ErrorKind::InvalidData
    );
    assert!(fds.is_empty() && Bell::new().is_ok());
}

fn a_truncated_message_leaks_no_descriptor() {
    let ((ours, theirs), (witness, passed)) =
        (Connection::pair().unwrap(), Connection::pair().unwrap());
    theirs.send(b"too long", &[passed.as_fd()]).unwrap();
    drop(passed);
    let mut fds = Vec::new();
    assert_eq!(
        ours.receive(&mut [0; 3], &mut fds).unwrap_err().kind(),
        ErrorKind::InvalidData
    );
    assert_eq!(witness.receive(&mut [0], &mut fds).unwrap(), 0);
}

fn last_words_come_before_the_end() {
    let (ours, theirs) = Connection::pair().unwrap();
    ours.send(b"never read", &[]).unwrap();
    theirs.send(b"bye", &[]).unwrap();
    drop(theirs);
    let receive = || ours.receive(&mut [0; 8], &mut Vec::new()).unwrap();
    assert_eq!([receive(), receive()], [3, 0]);
    assert_eq!(
        ours.send(b"hello?", &[]).unwrap_err().kind(),
        ErrorKind::BrokenPipe
    );
}

#[test]
fn messages_carry_descriptors_and_never_block() {
    let ((ours, theirs), bell) = (Connection::pair().unwrap(), Bell::new().unwrap());
    let (mut buffer, mut fds) = ([0; 8], Vec::new());
    assert_eq!(
        ours.receive(&mut buffer, &mut fds).unwrap_err().kind(),
        ErrorKind::WouldBlock
    );
    theirs.send(b"bell", &[bell.as_fd(); 3]).unwrap();
    assert_eq!(ours.receive(&mut buffer, &mut fds).unwrap(), 4);
    assert!(buffer.starts_with(b"bell") && fds.len() == 3 && fds.iter().all(closes_on_exec));
    Bell::from(fds.remove(2)).ring();
    assert!(is_ready(&bell));

    assert!(theirs.send(b"", &[]).is_err() && theirs.send(b"x", &[bell.as_fd(); 254]).is_err());
    let full = std::iter::repeat_with(|| theirs.send(b"flood", &[])).find_map(Result::err);
    assert_eq!(full.unwrap().kind(), ErrorKind::WouldBlock);
}

#[test]
fn the_kernel_names_the_peer() {
    let (ours, _theirs) = Connection::pair().unwrap();
    let peer = ours.credentials().unwrap();
    let groups: Vec<_> = nix::unistd::getgroups()
        .unwrap()
        .iter()
        .map(|gid| gid.as_raw())
        .collect();
    assert_eq!(
        (peer.pid, peer.uid),
        (std::process::id(), nix::unistd::geteuid().as_raw())
    );
    assert_eq!(
        (peer.gid, peer.groups),
        (nix::unistd::getegid().as_raw(), groups)
    );
    let process = ours.process().unwrap();
    assert!(closes_on_exec(&process) && !is_ready(&process));
}
