//! `mbcfctl read` and `write`.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, bail};
use serde_json::json;

use super::node::Node;
use super::parse;
use super::target::{Target, check_room};
use crate::output::print;

/// How much is read at a time. It is a whole number of a dump's lines.
const CHUNK: u64 = 1 << 20;

/// A write is one operation, so that a refusal changes nothing. It is therefore held in memory.
const MAX_WRITE: u64 = 1 << 30;

#[derive(clap::Args)]
#[command(
    after_help = "A terminal gets a dump in hexadecimal, and anything else the bytes themselves.

Examples:
  mbcfctl read scratch --length 64
  mbcfctl read @handle.txt --offset 4K > rest.bin"
)]
pub struct ReadArgs {
    #[command(flatten)]
    target: Target,

    /// How many bytes [default: all to the target's end]
    #[arg(short, long, value_name = "BYTES", value_parser = parse::size)]
    length: Option<u64>,

    /// Print a dump even if this is not a terminal
    #[arg(long, conflicts_with = "as_json")]
    dump: bool,
}

#[derive(clap::Args)]
#[command(
    after_help = "With no TEXT, --hex or --file, the bytes come from standard input. The limit is 1 GiB.

Examples:
  mbcfctl write scratch hello
  mbcfctl write scratch --offset 8 --hex 2a00000000000000
  mbcfctl write scratch < picture.png"
)]
pub struct WriteArgs {
    #[command(flatten)]
    target: Target,

    /// The text to write, with nothing added
    #[arg(conflicts_with_all = ["hex", "file"])]
    text: Option<OsString>,

    /// The bytes to write, in hexadecimal
    #[arg(long, value_name = "DIGITS", value_parser = parse::hex, conflicts_with = "file")]
    hex: Option<::std::vec::Vec<u8>>,

    /// The file to write
    #[arg(long)]
    file: Option<PathBuf>,
}

pub fn read(args: ReadArgs, node: &Node) -> Result<ExitCode> {
    let task = node.attach(false)?;
    let from = args.target.resolve(&task)?;
    let len = args.length.unwrap_or(from.size());
    check_room(from, len)?;
    let mut dump = (args.dump || io::stdout().is_terminal()).then(Dump::default);
    // Nothing is printed before the first part has come, and JSON is streamed like the rest.
    let mut opening = format!("{{\"bytes\":{len},\"hex\":\"");
    for offset in (0..len.max(1)).step_by(CHUNK as usize) {
        let mut bytes = vec![0; (len - offset).min(CHUNK) as usize];
        task.read(from.at(offset as usize), &mut bytes)?;
        let is_read = match &mut dump {
            _ if node.json => print(std::mem::take(&mut opening) + &hex::encode(&bytes)),
            Some(dump) => print(dump.lines(&bytes, len)),
            None => print(bytes),
        }?;
        if !is_read {
            break;
        }
    }
    if node.json {
        print("\"}\n")?;
    }
    Ok(ExitCode::SUCCESS)
}

pub fn write(args: WriteArgs, node: &Node) -> Result<ExitCode> {
    let task = node.attach(false)?;
    let to = args.target.resolve(&task)?;
    let limit = to.size().min(MAX_WRITE);
    let bytes = match (args.text, args.hex, args.file) {
        (Some(text), ..) => text.into_vec(),
        (_, Some(bytes), _) => bytes,
        (.., Some(path)) => {
            let file = File::open(&path).with_context(|| format!("cannot open {path:?}"))?;
            read_at_most(file, limit)?
        }
        _ => read_at_most(io::stdin(), limit)?,
    };
    check_room(to, bytes.len() as u64)?;
    task.write(to, &bytes)?;
    node.show(&json!({ "bytes": bytes.len() }), String::new)
}

fn read_at_most(input: impl Read, limit: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let len = input.take(limit + 1).read_to_end(&mut bytes);
    if len.context("cannot read the input")? as u64 > limit {
        bail!(
            "the input is longer than the {limit} bytes that can be written here, so nothing was; give less"
        );
    }
    Ok(bytes)
}

/// Sixteen bytes a line. A run of lines like the one before is a `*`, but the last line is shown.
#[derive(Default)]
struct Dump {
    offset: u64,
    last: Vec<u8>,
    is_repeating: bool,
}

impl Dump {
    fn lines(&mut self, bytes: &[u8], end: u64) -> String {
        let mut text = String::new();
        for line in bytes.chunks(16) {
            let next = self.offset + line.len() as u64;
            let repeats = line == self.last && next < end;
            if !repeats {
                let shown = |byte: &u8| match byte {
                    b' '..=b'~' => char::from(*byte),
                    _ => '.',
                };
                let letters: String = line.iter().map(shown).collect();
                let digits: Vec<_> = line.chunks(1).map(hex::encode).collect();
                text += &format!("{:08x}  {:48} |{letters}|\n", self.offset, digits.join(" "));
                self.last = line.into();
            } else if !self.is_repeating {
                text += "*\n";
            }
            (self.offset, self.is_repeating) = (next, repeats);
        }
        text
    }
}
