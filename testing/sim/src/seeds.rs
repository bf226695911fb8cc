//! Which seeds a test runs.

/// Names the seed if its run panics.
struct Witness(u64);

impl Drop for Witness {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("replay this failure with MBCF_SIM_SEED={}", self.0);
        }
    }
}

fn setting(name: &str) -> Option<u64> {
    let value = std::env::var(name).ok()?.parse();
    Some(value.unwrap_or_else(|_| panic!("{name} must be a number")))
}

/// Calls `run` with `usual` seeds, or with those that the environment asks for.
pub fn for_seeds(usual: u64, mut run: impl FnMut(u64)) {
    let seeds = match setting("MBCF_SIM_SEED") {
        Some(seed) => seed..=seed,
        None => 1..=setting("MBCF_SIM_SEEDS").unwrap_or(usual),
    };
    for seed in seeds {
        let _witness = Witness(seed);
        run(seed);
    }
}
