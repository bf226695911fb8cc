//! Finding the provider's library, and the one that Open MPI's ranks preload.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

const PROVIDER: &str = "libmbcf_fi.so";
const PRELOADED: &str = "libmbcf_ompi.so";

/// Where they may be, from the directory of `mbcfctl`: as built, and as installed.
const PLACES: [&str; 3] = [".", "../lib/libfabric", "../lib"];

const CURE: &str =
    "build it with `cargo build --release`, and name its directory with --provider-dir";

/// The directory that holds the provider, as an absolute path.
pub fn directory(named: Option<&Path>) -> Result<PathBuf> {
    match named {
        Some(directory) => holding(directory, PROVIDER)
            .with_context(|| format!("there is no {PROVIDER} in {directory:?}; {CURE}")),
        None => near_mbcfctl(PROVIDER),
    }
}

/// The library for Open MPI, from the provider's directory if that has it.
pub fn preloaded(provider_directory: &Path) -> Result<PathBuf> {
    let beside = holding(provider_directory, PRELOADED);
    Ok(beside
        .map_or_else(|| near_mbcfctl(PRELOADED), Ok)?
        .join(PRELOADED))
}

fn near_mbcfctl(library: &str) -> Result<PathBuf> {
    let program = std::env::current_exe()?;
    let found = PLACES
        .iter()
        .find_map(|place| holding(&program.with_file_name(place), library));
    found.with_context(|| format!("there is no {library} beside {program:?} or in ../lib; {CURE}"))
}

fn holding(directory: &Path, library: &str) -> Option<PathBuf> {
    let directory = directory.canonicalize().ok()?;
    directory.join(library).is_file().then_some(directory)
}
