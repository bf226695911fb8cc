//! Looks up all that the settings name, without starting a daemon.

use std::ffi::OsString;
use std::fs::File;
use std::io::ErrorKind;
use std::path::PathBuf;

use clap::CommandFactory;

use crate::error::Error;
use crate::{Host, Options, Settings, network, privilege};

impl Options {
    /// What `mbcfd` would run with, given no flag but perhaps `--config`, if that passes `--check`.
    /// A secret file that the caller may not read is passed over, as it is meant to be private.
    pub fn checked(config: Option<PathBuf>) -> Result<Self, String> {
        let flag =
            config.map(|path| OsString::from_iter(["--config=".into(), path.into_os_string()]));
        let parser = Self::command().mut_args(|arg| arg.env(None));
        let options = Self::gather(parser, flag.as_slice(), Host::Machine).and_then(|it| {
            let opened = it.settings.secret_file.as_ref().map(File::open);
            if !matches!(opened, Some(Err(error)) if error.kind() == ErrorKind::PermissionDenied) {
                it.settings.keyring()?;
            }
            it.settings.check().map(|()| it)
        });
        options.map_err(|error| error.to_string())
    }
}

impl Settings {
    /// Looks up all that the settings name. It opens nothing, so a daemon may be running.
    pub(crate) fn check(&self) -> Result<(), Error> {
        self.direct_group_id()?;
        privilege::account(self)?;
        network::check(self)
    }
}
