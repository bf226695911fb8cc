//! Which MPI a launcher belongs to, and what that MPI must be told.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};

/// What a launcher gives its ranks as their environment.
pub(super) type Variables = BTreeMap<String, OsString>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Family {
    OpenMpi,
    Mpich,
}

#[derive(Debug)]
pub struct Launcher {
    pub path: PathBuf,
    pub(super) family: Family,
    version: String,
    /// MPICH's `--with-device`, if it was built with one.
    device: Option<String>,
}

impl Launcher {
    pub fn identify(path: &Path) -> Result<Self> {
        let cure =
            "install Open MPI (Debian: openmpi-bin) or MPICH, or name its mpirun with --launcher";
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        ensure!(
            !name.contains("oshrun") && !name.contains("shmemrun"),
            "{path:?} starts OpenSHMEM programs, which use UCX and cannot use MBCF; for an MPI program, name mpirun"
        );
        let output = Command::new(path)
            .arg("--version")
            .stdin(Stdio::null())
            .output();
        let output = output.with_context(|| format!("cannot run {path:?}; {cure}"))?;
        let text = String::from_utf8_lossy(&output.stdout);
        match Self::from_version(path, &text) {
            Some(launcher) => Ok(launcher),
            None => bail!("{path:?} is not the launcher of Open MPI or MPICH; {cure}"),
        }
    }

    fn from_version(path: &Path, text: &str) -> Option<Self> {
        let after = |mark| {
            text.split_once(mark)?
                .1
                .split([' ', '\n', '\''])
                .find(|word| !word.is_empty())
        };
        let (family, version) = match after("(Open MPI)").or(after("(OpenRTE)")) {
            Some(version) => (Family::OpenMpi, version),
            None => (
                Family::Mpich,
                after("Version:").filter(|_| text.contains("HYDRA"))?,
            ),
        };
        Some(Self {
            path: path.into(),
            family,
            version: version.into(),
            device: after("--with-device=").map(Into::into),
        })
    }

    pub fn is_open_mpi(&self) -> bool {
        self.family == Family::OpenMpi
    }

    /// Such as "Open MPI 4.1.4".
    pub fn name(&self) -> String {
        match self.family {
            Family::OpenMpi => format!("Open MPI {}", self.version),
            Family::Mpich => format!("MPICH {}", self.version),
        }
    }

    /// An MPICH on another device would ignore the settings, and use TCP.
    pub fn check_libfabric(&self) -> Result<()> {
        let device = self.device.as_deref().unwrap_or("ch4");
        ensure!(
            device == "ch4" || device.contains("ofi"),
            "{} at {:?} is built on {device:?} and cannot use libfabric; use Open MPI, or an MPICH with ch4:ofi such as PyPI's",
            self.name(),
            self.path
        );
        Ok(())
    }

    /// The options that set these variables for every rank of one program.
    pub(super) fn exports(&self, variables: &Variables) -> Vec<OsString> {
        let options = variables.iter().map(|(name, value)| match self.family {
            // It takes these from its own environment.
            Family::OpenMpi if name.starts_with("OMPI_") => vec![],
            Family::OpenMpi => vec!["-x".into(), assignment(name, value)],
            Family::Mpich => vec!["-genv".into(), name.into(), value.clone()],
        });
        options.flatten().collect()
    }
}

/// `NAME=VALUE`.
pub(super) fn assignment(name: &str, value: &OsStr) -> OsString {
    OsString::from_iter([name.as_ref(), "=".as_ref(), value])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hydra(options: &str) -> Launcher {
        let text =
            format!("HYDRA build details:\n  Version:   4.0.2\n  Configure options:  {options}\n");
        Launcher::from_version(Path::new("mpirun"), &text).unwrap()
    }

    #[test]
    fn an_mpich_without_libfabric_is_refused() {
        assert_eq!(hydra("").name(), "MPICH 4.0.2");
        for options in [
            "",
            "--with-device=ch4:ucx,ofi --with-pm=hydra",
            "'--with-device=ch4:ofi'",
        ] {
            hydra(options).check_libfabric().unwrap();
        }
        for options in [
            "'--with-device=ch4:ucx' '--with-libfabric=/ofi'",
            "--with-device=ch3",
        ] {
            hydra(options).check_libfabric().unwrap_err();
        }
    }
}
