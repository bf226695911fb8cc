//! The bodies of the fuzz targets in `targets/`.
//!
//! Each reads its input as a script of things to do, and panics if a promise is broken. The tests
//! here run them on seeded inputs.

#![forbid(unsafe_code)]

mod control;
mod directory;
mod frames;
mod rings;
mod scene;
mod script;
mod streams;

pub use control::Daemon;
pub use directory::directory;
pub use frames::frames;
pub use rings::rings;
pub use streams::streams;

#[cfg(test)]
mod tests {
    fn run(seeds: u64, target: impl Fn(&[u8])) {
        for seed in 0..seeds {
            println!("seed {seed}");
            let mut random = fastrand::Rng::with_seed(seed);
            // Small numbers pass more checks than large ones.
            let bytes = (0..600).map(|_| random.u8(..) >> random.u8(..8));
            target(&bytes.collect::<Vec<_>>());
        }
    }

    #[test]
    fn frames() {
        run(50, super::frames);
    }

    #[test]
    fn streams() {
        run(100, super::streams);
    }

    #[test]
    fn rings() {
        run(50, super::rings);
    }

    #[test]
    fn directory() {
        run(200, super::directory);
    }

    #[test]
    fn control() {
        let daemon = super::Daemon::start();
        run(30, |input| daemon.control(input));
    }
}
