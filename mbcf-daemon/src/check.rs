//! Looks up all that the settings name, without starting a daemon.

use std::fs::File;
use std::io::ErrorKind;
use std::path::PathBuf;

use crate::error::Error;
use crate::{Options, Settings, network, privilege};

impl Settings {
    /// What `mbcfd` would run with, given no flag but perhaps `--config`, if that passes `--check`.
    /// A secret file that the caller may not read is passed over, as it is meant to be private.
    pub fn checked(config: Option<PathBuf>) -> Result<Self, String> {
        let options = Options {
            config,
            ..Options::default()
        };
        let settings = Self::gather(&options).and_then(|it| {
            let opened = it.secret_file.as_ref().map(File::open);
            if !matches!(opened, Some(Err(error)) if error.kind() == ErrorKind::PermissionDenied) {
                it.keyring()?;
            }
            it.check().map(|()| it)
        });
        settings.map_err(|error| error.to_string())
    }

    /// Looks up all that the settings name. It opens nothing, so a daemon may be running.
    pub(crate) fn check(&self) -> Result<(), Error> {
        self.direct_group_id()?;
        privilege::account(self)?;
        network::check(self)
    }
}
