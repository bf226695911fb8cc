//! The task's end of the daemon's socket.

use std::io::ErrorKind;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use mbcf_os::poll;
use mbcf_os::process::is_shortage;
use mbcf_os::socket::Connection;
use mbcf_proto::attach::{Answer, Ask};
use zerocopy::{FromBytes, IntoBytes};

use crate::thread::lock;
use crate::{Error, Result};

/// A daemon that takes longer than this to answer is given up. It is twice the default peer
/// timeout, so that one that is only busy is not.
const TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Debug)]
pub(crate) struct Control {
    connection: Connection,
    /// Held from a question to its answer.
    asking: Mutex<()>,
}

/// What the daemon sends.
struct Message {
    answer: Answer,
    /// The bytes after the answer. Those of a refusal are its reason.
    rest: Vec<u8>,
    fds: Vec<OwnedFd>,
}

impl Control {
    pub fn connect(socket: &Path) -> Result<Self> {
        let connection = Connection::connect(socket, TIMEOUT);
        let connection = connection.map_err(|cause| match is_shortage(&cause) {
            true => Error::Io(cause),
            false => Error::NoDaemon {
                socket: socket.into(),
                cause,
            },
        })?;
        Ok(Self {
            connection,
            asking: Mutex::new(()),
        })
    }

    /// Asks, and returns the answer with its `N` descriptors.
    pub fn ask<const N: usize>(
        &self,
        ask: &Ask,
        fds: &[BorrowedFd<'_>],
    ) -> Result<(Answer, [OwnedFd; N])> {
        let Message { answer, fds, .. } = self.exchange(ask.as_bytes(), fds, TIMEOUT)?;
        Ok((answer, fds.try_into().map_err(|_| garbled())?))
    }

    /// Asks for something that takes one number and gives nothing back.
    pub fn tell(&self, what: u32, number: u64) -> Result<()> {
        let mut ask = Ask::new(what);
        ask.addr = number;
        self.ask::<0>(&ask, &[]).map(drop)
    }

    /// Asks with `rest` after the question, and returns what follows the answer. The daemon may
    /// need `delay` longer than usual.
    pub fn ask_with(&self, ask: &Ask, rest: &[u8], delay: Duration) -> Result<Vec<u8>> {
        let question = [ask.as_bytes(), rest].concat();
        Ok(self.exchange(&question, &[], TIMEOUT + delay)?.rest)
    }

    fn exchange(&self, question: &[u8], fds: &[BorrowedFd<'_>], wait: Duration) -> Result<Message> {
        let _asking = lock(&self.asking);
        let message = match self.connection.send(question, fds) {
            Ok(()) => self.receive(wait),
            // A daemon that turns one away says so before it is asked.
            Err(_) => match self.receive(Duration::ZERO) {
                Ok(message) if message.answer.refusal == Answer::EXHAUSTED => Ok(message),
                _ => Err(Error::DaemonGone),
            },
        };
        // A late answer would be taken for the next question's, so there must be none.
        let message = message.inspect_err(|_| self.hang_up())?;
        let reason = || String::from_utf8_lossy(&message.rest).into_owned();
        match message.answer.refusal {
            0 => Ok(message),
            Answer::FORBIDDEN => Err(Error::Forbidden(reason())),
            Answer::EXHAUSTED => Err(Error::Limit(reason())),
            _ => Err(Error::Invalid(reason())),
        }
    }

    fn receive(&self, wait: Duration) -> Result<Message> {
        let (mut bytes, mut fds, start) = ([0; Answer::MAX_LEN], Vec::new(), Instant::now());
        let len = loop {
            let left = wait.saturating_sub(start.elapsed());
            poll::wait(&[self.connection.as_fd()], Some(left));
            match self.connection.receive(&mut bytes, &mut fds) {
                Err(error) if error.kind() == ErrorKind::WouldBlock && !left.is_zero() => {}
                Err(error) if error.kind() == ErrorKind::InvalidData => return Err(error.into()),
                Ok(0) | Err(_) => return Err(Error::DaemonGone),
                Ok(len) => break len,
            }
        };
        let (answer, rest) = Answer::read_from_prefix(&bytes[..len]).map_err(|_| garbled())?;
        let rest = rest.to_vec();
        Ok(Message { answer, rest, fds })
    }

    /// The daemon speaks only when asked, so with no question open, readable means closed.
    pub fn is_closed(&self) -> bool {
        let quiet = self.asking.try_lock();
        quiet.is_ok() && poll::wait(&[self.connection.as_fd()], Some(Duration::ZERO)) != 0
    }

    pub fn hang_up(&self) {
        self.connection.shutdown();
    }
}

pub(crate) fn garbled() -> Error {
    Error::invalid("the daemon's answer makes no sense; use the library that came with it")
}

impl AsFd for Control {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.connection.as_fd()
    }
}
