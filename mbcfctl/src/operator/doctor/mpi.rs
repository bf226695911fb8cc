//! Whether `mbcfctl mpirun` would get an MPI onto the provider.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::process::{Command, Stdio};

use super::finding::{Check, Finding, quoted};
use crate::mpirun::{Launcher, provider};

const MPI: Check = Check("mpi");

/// MBCF works without MPI, so an MPI that was not named and cannot use it is only a warning.
pub fn examine(named: Option<&Path>, provider_dir: Option<&Path>) -> Finding {
    let unusable = |error: &str| match named {
        Some(_) => MPI.error(error),
        None => MPI.error(error).into_warning(),
    };
    let launcher = match Launcher::identify(named.unwrap_or("mpirun".as_ref())) {
        Ok(launcher) => launcher,
        Err(error) if named.is_none() && is_missing(&error) => {
            return MPI.skip("there is no mpirun on PATH");
        }
        Err(error) => return unusable(&error.to_string()),
    };
    let name = launcher.name();
    let directory = match launcher
        .check_libfabric()
        .and_then(|()| provider::directory(provider_dir))
    {
        Ok(directory) => directory,
        Err(error) => return unusable(&error.to_string()),
    };
    // An MPI that brings its own libfabric has that one's tools beside its launcher.
    let ask = |tool: &str, flag: &str| {
        let beside = launcher.path.with_file_name(tool);
        let is_beside = beside.components().count() > 1 && beside.exists();
        let mut command = Command::new(if is_beside { beside } else { tool.into() });
        command
            .env("FI_PROVIDER_PATH", &directory)
            .env("FI_PROVIDER", "mbcf");
        let output = command.arg(flag).stdin(Stdio::null()).output().ok()?;
        Some(String::from_utf8_lossy(&output.stdout).into_owned())
    };
    let lacks_ofi = |parts: String| !parts.contains("mca:mtl:ofi:");
    if launcher.is_open_mpi() && ask("ompi_info", "--parsable").is_some_and(lacks_ofi) {
        return unusable(&format!(
            "{name} was built without libfabric; use your distribution's, or configure it --with-ofi"
        ));
    }
    match ask("fi_info", "--list") {
        None => MPI.skip(format!("{name} and the provider are there, but no fi_info to try it with (Debian: libfabric-bin)")),
        Some(list) if list.lines().any(|line| line == "mbcf:") => {
            MPI.ok(format!("{name} has libfabric, which loads the provider in {directory:?}"))
        }
        Some(_) => MPI.fail(
            format!("libfabric does not load the provider in {directory:?}"),
            format!(
                "build it for this host; `FI_LOG_LEVEL=debug FI_PROVIDER_PATH={} fi_info --list` gives the reason",
                quoted(&directory.to_string_lossy())
            ),
        ),
    }
}

fn is_missing(error: &anyhow::Error) -> bool {
    error.downcast_ref().map(io::Error::kind) == Some(ErrorKind::NotFound)
}
