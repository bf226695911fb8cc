//! Finding the provider's library.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

const LIBRARY: &str = "libmbcf_fi.so";

/// Where it may be, from the directory of `mbcfctl`: as built, and as installed.
const PLACES: [&str; 3] = [".", "../lib/libfabric", "../lib"];

/// The directory that holds it, as an absolute path.
pub fn directory(named: Option<&Path>) -> Result<PathBuf> {
    let holding = |directory: &Path| {
        directory
            .canonicalize()
            .ok()
            .filter(|path| path.join(LIBRARY).is_file())
    };
    let cure = "build it with `cargo build --release -p mbcf-ofi`, and name its directory with --provider-dir";
    if let Some(directory) = named {
        return holding(directory)
            .with_context(|| format!("there is no {LIBRARY} in {directory:?}; {cure}"));
    }
    let program = std::env::current_exe()?;
    let found = PLACES
        .iter()
        .find_map(|place| holding(&program.with_file_name(place)));
    found.with_context(|| format!("there is no {LIBRARY} beside {program:?} or in ../lib; {cure}"))
}
