//! What a task's environment says of it. Only its own user and root can read that.

use std::fs;

/// A batch system's number is the one that an operator knows.
const JOBS: [&str; 3] = ["SLURM_JOB_ID", "PBS_JOBID", "PMIX_NAMESPACE"];

pub struct Environment(String);

impl Environment {
    /// Empty if it cannot be read.
    pub fn of(pid: u32) -> Self {
        let bytes = fs::read(format!("/proc/{pid}/environ")).unwrap_or_default();
        Self(String::from_utf8_lossy(&bytes).into())
    }

    fn get(&self, name: &str) -> Option<&str> {
        let mut entries = self.0.split('\0');
        let value = entries.find_map(|entry| entry.strip_prefix(name)?.strip_prefix('='));
        value.filter(|value| !value.is_empty())
    }

    pub fn rank(&self) -> Option<u32> {
        mbcf_user::job::rank_in(|name| self.get(name))
    }

    pub fn job(&self) -> Option<String> {
        JOBS.iter().find_map(|name| self.get(name)).map(Into::into)
    }

    /// Whether it asks for a direct lane, and makes do with the daemon.
    pub fn prefers_lane(&self) -> bool {
        let is_on = self.get("MBCF_PREFER_DIRECT").is_some_and(|it| it != "0");
        is_on && self.get("MBCF_DIRECT").is_none()
    }
}
