//! Changes the cluster's secrets on SIGHUP.

use mbcf_engine::seal::Keyring;

use super::Daemon;
use crate::secret::ids;
use crate::text::FileError;
use crate::worker::Job;

impl Daemon {
    /// The file may be on a slow disk, so another thread reads it.
    pub(crate) fn reload(&mut self) {
        match &self.origin.settings.secret_file {
            Some(path) => self.worker.ask(Job::ReadSecrets(path.clone())),
            None => {
                log::info!("there is no secret file to read again; other settings need a restart")
            }
        }
    }

    pub(crate) fn rekey(&mut self, read: Result<Box<Keyring>, FileError>) {
        match read {
            Ok(keyring) => {
                let ids = ids(&keyring);
                log::info!(
                    "secret {} seals frames; accepted are {}",
                    ids[0],
                    ids.join(", ")
                );
                self.driver.engine.rekey(&keyring);
                self.lanes.rekey(*keyring);
            }
            Err(error) => log::error!("the secrets stay as they were: {error}"),
        }
    }
}
