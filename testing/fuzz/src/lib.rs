//! The bodies of the fuzz targets in `targets/`.
//!
//! Each reads its input as a script of things to do, and panics if a promise is broken. The tests
//! here run them on seeded inputs, and on every input in `findings/`.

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
    use std::fs;
    use std::path::Path;

    fn run(name: &str, seeds: u64, target: impl Fn(&[u8])) {
        let findings = Path::new(env!("CARGO_MANIFEST_DIR")).join("findings");
        for file in fs::read_dir(findings).unwrap().map(Result::unwrap) {
            if file.file_name().to_string_lossy().starts_with(name) {
                println!("{:?}", file.file_name());
                target(&fs::read(file.path()).unwrap());
            }
        }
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
        run("frames", 50, super::frames);
    }

    #[test]
    fn streams() {
        run("streams", 100, super::streams);
    }

    #[test]
    fn rings() {
        run("rings", 50, super::rings);
    }

    #[test]
    fn directory() {
        run("directory", 200, super::directory);
    }

    #[test]
    fn control() {
        let daemon = super::Daemon::start();
        run("control", 30, |input| daemon.control(input));
    }
}
