//! What the launcher tells an agent: a line of JSON, then orders of a kind, a length and data.

use std::ffi::OsString;
use std::io::{self, BufRead, ErrorKind, Write};

use nix::sys::signal::Signal;
use serde::{Deserialize, Serialize};

use super::receipt::Receipt;

/// The most bytes of input in one order. Its length has 16 bits.
pub const MAX_INPUT: usize = u16::MAX as usize;

const INPUT: u8 = 0;
const SIGNAL: u8 = 1;

/// The ranks that an agent is to start.
#[derive(Clone, Serialize, Deserialize)]
pub struct Plan {
    pub ranks: Vec<u32>,
    pub size: u32,
    pub secret: String,
    /// Whether each rank must have a direct lane.
    pub direct: bool,
    /// Otherwise, whether it is to ask for one.
    #[serde(default)]
    pub prefers_direct: bool,
    /// The one rank that says so if it gets none, where all share the launcher's standard error.
    #[serde(default)]
    pub speaker: Option<u32>,
    pub directory: OsString,
    pub command: Vec<OsString>,
    /// For the agent that has rank 0.
    #[serde(default)]
    pub receipt: Option<Receipt>,
}

pub enum Order {
    /// For rank 0's standard input. No bytes mean its end.
    Input(Vec<u8>),
    /// Sent by name, as the numbers differ between architectures.
    Signal(Signal),
}

impl Plan {
    pub fn send(&self, pipe: &mut impl Write) -> io::Result<()> {
        pipe.write_all((serde_json::to_string(self)? + "\n").as_bytes())
    }

    pub fn receive(pipe: &mut impl BufRead) -> io::Result<Self> {
        let mut line = String::new();
        pipe.read_line(&mut line)?;
        Ok(serde_json::from_str(&line)?)
    }
}

impl Order {
    pub fn send(&self, pipe: &mut impl Write) -> io::Result<()> {
        let (kind, data) = match self {
            Self::Input(bytes) => (INPUT, bytes.as_slice()),
            Self::Signal(signal) => (SIGNAL, signal.as_str().as_bytes()),
        };
        pipe.write_all(&[&[kind][..], &(data.len() as u16).to_le_bytes(), data].concat())
    }

    pub fn receive(pipe: &mut impl BufRead) -> io::Result<Self> {
        let mut header = [0; 3];
        pipe.read_exact(&mut header)?;
        let [kind, len @ ..] = header;
        let mut data = vec![0; u16::from_le_bytes(len).into()];
        pipe.read_exact(&mut data)?;
        match kind {
            INPUT => Ok(Self::Input(data)),
            SIGNAL => Ok(Self::Signal(String::from_utf8_lossy(&data).parse()?)),
            _ => Err(ErrorKind::InvalidData.into()),
        }
    }
}
