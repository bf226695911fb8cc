//! Compiling C sources in both languages, against both libraries.

use std::path::{Path, PathBuf};
use std::process::{Command, Output};

#[derive(Clone, Copy, Debug)]
pub enum Language {
    C,
    Cpp,
}

#[derive(Clone, Copy, Debug)]
pub enum Library {
    Shared,
    Static,
}

pub const BUILDS: [(Language, Library); 4] = [
    (Language::C, Library::Shared),
    (Language::Cpp, Library::Static),
    (Language::C, Library::Static),
    (Language::Cpp, Library::Shared),
];

/// A path from the top of the repository.
pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("../..")
        .join(path)
}

/// Cargo leaves the libraries of a dev-dependency beside the test's own executable.
pub fn libraries() -> PathBuf {
    std::env::current_exe().unwrap().with_file_name("")
}

pub fn compiler(language: Language) -> Command {
    let (program, options) = match language {
        Language::C => ("cc", ["-std=c99", "-xc"]),
        Language::Cpp => ("c++", ["-std=c++11", "-xc++"]),
    };
    let mut command = Command::new(program);
    command.args(["-Wall", "-Wextra", "-Werror", "-pedantic", "-O1", "-I"]);
    command.arg(repository("bindings/c/include")).args(options);
    command
}

/// The program in each of [`BUILDS`].
pub fn build(name: &str, sources: &[PathBuf]) -> [PathBuf; 4] {
    let one = |(language, library): (Language, Library)| {
        let file = format!("{name}-{language:?}-{library:?}");
        let program = Path::new(env!("CARGO_TARGET_TMPDIR")).join(file);
        let mut command = compiler(language);
        command.args(sources).args(["-xnone", "-pthread", "-o"]);
        command.arg(&program);
        match library {
            Library::Shared => command
                .args(["-lmbcf", "-L"])
                .arg(libraries())
                // Unlike RUNPATH, RPATH comes before the stale copies on Cargo's library path.
                .args(["-Wl,--disable-new-dtags,-rpath", "-Xlinker"])
                .arg(libraries()),
            Library::Static => command.arg(libraries().join("libmbcf.a")).args([
                "-Wl,--gc-sections,--strip-debug",
                "-ldl",
                "-lm",
            ]),
        };
        stdout(command.output().expect("install gcc and g++"));
        program
    };
    std::thread::scope(|scope| {
        let threads = BUILDS.map(|build| scope.spawn(move || one(build)));
        threads.map(|thread| thread.join().unwrap())
    })
}

#[track_caller]
pub fn stdout(output: Output) -> String {
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{}: {errors}", output.status);
    String::from_utf8(output.stdout).unwrap()
}
