//! The memory that a command acts on, given as a handle, a file or a name.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use mbcf_user::dir::{Name, Refusal};
use mbcf_user::{Error, Handle, Task};

use super::parse;
use crate::exit::Usage;

/// How often a name is looked for while it is waited for. A person does not notice this delay.
const RETRY: Duration = Duration::from_millis(20);

#[derive(clap::Args)]
pub struct Target {
    /// A name in the directory, a handle (mbcf:...), or @FILE with a handle in it. Other users can
    /// see a command line, and a handle holds a key
    target: OsString,

    /// Start this many bytes in
    #[arg(short, long, value_name = "BYTES", default_value = "0", value_parser = parse::size)]
    offset: u64,

    /// Wait this long for the name to be published
    #[arg(long, value_name = "TIME", value_parser = parse::time)]
    wait: Option<Duration>,
}

impl Target {
    /// The handle from the offset on.
    pub fn resolve(&self, task: &Task) -> Result<Handle> {
        let handle = resolve(&self.target, self.wait.unwrap_or_default(), task)?;
        if self.offset > handle.size() {
            bail!(
                "the offset {} is past the end of the target's {} bytes; give a smaller one",
                self.offset,
                handle.size()
            );
        }
        Ok(handle.at(self.offset as usize))
    }
}

/// No error quotes `text` unless it is a name or a path, since it may hold a key.
pub fn resolve(text: &OsStr, wait: Duration, task: &Task) -> Result<Handle> {
    let bytes = text.as_bytes();
    if let Some(path) = bytes.strip_prefix(b"@") {
        let path = Path::new(OsStr::from_bytes(path));
        let handle = mbcf_daemon::text::read(path)?.parse();
        return handle.with_context(|| format!("cannot use {path:?}"));
    }
    if is_handle(bytes) {
        let handle = text.to_string_lossy().parse::<Handle>();
        return Ok(handle.map_err(|error| Usage(error.to_string()))?);
    }
    let start = Instant::now();
    loop {
        match look_up(bytes, task) {
            Err(Error::Directory(_)) if start.elapsed() < wait => std::thread::sleep(RETRY),
            Err(Error::Directory(Refusal::NotFound)) => {
                bail!(
                    "nothing is published as {text:?}; `mbcfctl dir` lists the names, and --wait waits for one"
                )
            }
            found => return found.with_context(|| format!("cannot look up {text:?}")),
        }
    }
}

pub fn is_handle(text: &[u8]) -> bool {
    text.trim_ascii_start().starts_with(b"mbcf:")
}

/// The name by which only this user and root can find an entry.
pub fn private_name(name: &[u8]) -> Vec<u8> {
    [format!("~{}/", nix::unistd::geteuid()).as_bytes(), name].concat()
}

/// The user's own entry comes first, so that nobody else's can stand in for it.
fn look_up(name: &[u8], task: &Task) -> mbcf_user::Result<Handle> {
    let (directory, private) = (task.directory(), private_name(name));
    match (private.len() <= Name::MAX_LEN).then(|| directory.lookup(private.as_slice())) {
        None | Some(Err(Error::Directory(Refusal::NotFound))) => directory.lookup(name),
        Some(found) => found,
    }
}

/// Refuses what would run past the handle's end, where there may be other things of its task's.
pub fn check_room(handle: Handle, len: u64) -> Result<()> {
    if len > handle.size() {
        bail!(
            "{len} bytes do not fit in the {} that the target has from this offset; give fewer, or a smaller --offset",
            handle.size()
        );
    }
    Ok(())
}
