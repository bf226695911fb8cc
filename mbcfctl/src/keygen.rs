//! `mbcfctl keygen`: makes a cluster's secret.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, anyhow};

#[derive(clap::Args)]
#[command(
    after_help = "Every node of a cluster needs the same file. Its first secret seals frames, and all are accepted.
The comment on each line is the name that `mbcfctl status` shows.

Examples:
  mbcfctl keygen secret       # then: mbcfd --secret-file secret
  mbcfctl keygen >> secret    # one more, to rotate to"
)]
pub struct Args {
    /// A new file, which only you can read [default: print the secret]
    #[arg(value_hint = clap::ValueHint::FilePath)]
    file: Option<PathBuf>,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    let line = mbcf_daemon::new_secret();
    match &args.file {
        Some(path) => create(path, &line)?,
        None => {
            let start = if output_ends_mid_line() { "\n" } else { "" };
            write!(io::stdout(), "{start}{line}").context("cannot print the secret")?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// Appended to a file whose last line has no end, the secret would be lost in that line's comment.
fn output_ends_mid_line() -> bool {
    let (output, mut last) = (Path::new("/proc/self/fd/1"), [b'\n']);
    if let Some(file) = output
        .metadata()
        .ok()
        .filter(|it| it.is_file() && it.len() > 0)
    {
        _ = File::open(output).and_then(|it| it.read_exact_at(&mut last, file.len() - 1));
    }
    last != [b'\n']
}

fn create(path: &Path, line: &str) -> Result<()> {
    let file = File::options()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(path);
    let written = file.and_then(|mut file| {
        file.write_all(line.as_bytes())?;
        file.sync_all()
    });
    written.map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => anyhow!(
            "{path:?} exists; name a new file, or add to this one with `mbcfctl keygen >> FILE`"
        ),
        _ => anyhow!("cannot write {path:?}: {error}; name a file that you may make"),
    })
}
