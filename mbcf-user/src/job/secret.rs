//! The secret that a job's ranks share, from which come their key and their names.

use std::time::Duration;

use mbcf_os::process::random_u64;
use sha2::{Digest, Sha256};

use super::launch::{Launch, duplicate, missing};
use crate::{Key, Options, Result, Task};

pub(super) struct Secret(Vec<u8>);

impl Secret {
    /// Takes the launcher's secret. If there is none, rank 0 makes one up and leaves it under a key
    /// that the daemons show only to this user. The task that holds that entry is returned: it is
    /// one of its own, since whoever can read one of a task's entries could read them all.
    pub fn agree(launch: &Launch, task: &Task, timeout: Duration) -> Result<(Self, Option<Task>)> {
        let marks = launch.marks.as_encoded_bytes();
        let fresh = || Self([(); 4].map(|()| random_u64().to_le_bytes()).concat());
        if let Some(given) = &launch.secret {
            return Ok((
                Self([given.as_encoded_bytes(), b"\0", marks].concat()),
                None,
            ));
        } else if launch.size == 1 {
            return Ok((fresh(), None));
        }
        let name = format!("~{}/job/{:032x}", task.session.uid, digest("marks", marks));
        if launch.rank != 0 {
            let secret = task
                .directory()
                .wait(name, timeout)
                .map_err(|error| missing(error, 0))?;
            return Ok((Self(secret), None));
        }
        let (secret, holder) = (
            fresh(),
            Options::new()
                .socket(&task.session.socket)
                .direct(false)
                .attach()?,
        );
        holder
            .directory()
            .insert(name, &secret.0)
            .map_err(|error| duplicate(error, 0))?;
        Ok((secret, Some(holder)))
    }

    pub fn key(&self) -> Key {
        Key(digest("key", &self.0) as u32)
    }

    /// Seeing one rank's name does not let an outsider take another's first.
    pub fn name_of(&self, rank: usize) -> String {
        let (job, proof) = (
            digest("job", &self.0) as u32,
            digest(&format!("rank {rank}"), &self.0),
        );
        format!("job/{job:08x}/{rank}/{proof:032x}")
    }
}

/// The first half of SHA-256. What it gives for one purpose says nothing about another.
fn digest(purpose: &str, bytes: &[u8]) -> u128 {
    let hash = Sha256::new()
        .chain_update(purpose)
        .chain_update([0])
        .chain_update(bytes)
        .finalize();
    u128::from_le_bytes(std::array::from_fn(|index| hash[index]))
}
