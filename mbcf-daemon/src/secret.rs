//! The secret file, which is read at the start and on SIGHUP.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use mbcf_engine::seal::{Keyring, Secret};
use mbcf_os::process::random_u64;

use crate::text::{self, FileError};

/// A line for a secret file: a new secret, and its name as a comment.
pub fn new_secret() -> String {
    let words = [(); 4].map(|()| random_u64());
    let secret = Secret(zerocopy::transmute!(words));
    format!("{}  # {}\n", secret.reveal(), secret.id())
}

/// A secret on each line. The first seals frames, and all are accepted. It is never empty.
pub(crate) fn read(path: &Path) -> Result<Keyring, FileError> {
    let whole = |problem: &str| FileError::whole(path, problem);
    let metadata = fs::metadata(path).map_err(|error| {
        whole(&format!(
            "{error}; copy the cluster's secret file here, or make the first with `mbcfctl keygen FILE`"
        ))
    })?;
    if !metadata.is_file() {
        return Err(whole("it is not a regular file; name the secret file"));
    }
    if metadata.mode() & 0o077 != 0 {
        return Err(whole(&format!(
            "its mode, {:o}, lets other users at the secret; run `chmod 600` on it",
            metadata.mode() & 0o777
        )));
    }
    if let Err(error) = fs::File::open(path) {
        return Err(whole(&format!(
            "{error}; give it to the daemon's user with `chown`"
        )));
    }
    let mut secrets = Vec::new();
    for (index, line) in text::read(path)?.lines().enumerate() {
        let word = line.split('#').next().unwrap_or_default().trim();
        if !word.is_empty() {
            secrets.push(word.parse::<Secret>().map_err(|error| {
                let cure = "copy the line again, or make another with `mbcfctl keygen`";
                FileError::at(
                    path,
                    index + 1,
                    format!("not a secret, for {error}; {cure}"),
                )
            })?);
        }
    }
    if secrets.is_empty() {
        return Err(whole("it holds no secret; add one from `mbcfctl keygen`"));
    }
    Keyring::new(&secrets).ok_or_else(|| {
        whole(&format!(
            "it holds more than {} secrets, the limit; remove those that no node seals with",
            Keyring::CAPACITY
        ))
    })
}

/// The names of the secrets, in order.
pub(crate) fn ids(keyring: &Keyring) -> Vec<String> {
    let id = |secret: &Secret| secret.id().to_string();
    keyring.secrets().iter().map(id).collect()
}
