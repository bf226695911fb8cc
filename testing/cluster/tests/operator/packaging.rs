//! What is installed, run from outside the checkout. Nothing is installed on this machine itself.

use std::ffi::OsStr;
use std::fs;
use std::path::Path;
use std::process::Command;

use crate::support::*;

/// One of the scripts, on what cargo has built for these tests.
fn script(name: &str) -> Command {
    let mut command = Command::new(checkout().join("packaging").join(name));
    command.current_dir("/").arg("--artefacts").arg(artefacts());
    command
}

/// Runs shell commands in `directory`, with nothing of cargo's in the environment.
#[track_caller]
fn shell(directory: &Path, prefix: &Path, commands: &str) -> String {
    let mut path = prefix.join("bin:").into_os_string();
    path.push("/usr/bin:/bin");
    let mut bash = Command::new("bash");
    bash.env_clear()
        .env("PATH", path)
        .env("PREFIX", prefix)
        .env("HOME", directory);
    succeeds(
        bash.current_dir(directory)
            .args(["-euo", "pipefail", "-c", commands]),
    )
}

#[test]
fn the_package_has_everything_and_its_programs_run() {
    let directory = tempfile::tempdir().unwrap();
    let package = succeeds(script("build-deb").arg("--output").arg(directory.path()));
    assert!(Path::new(package.trim()).starts_with(directory.path().canonicalize().unwrap()));
    let run = |commands| {
        shell(
            directory.path(),
            &directory.path().join("root/usr"),
            commands,
        )
    };
    run("dpkg-deb -R mbcf_*.deb root; cd root; md5sum --quiet -c DEBIAN/md5sums");

    let control = run("dpkg-deb -f mbcf_*.deb");
    assert!(
        control.contains(concat!("Version: ", env!("CARGO_PKG_VERSION")))
            && control.contains("libc6 (>=")
    );
    let listing = run("dpkg-deb -c mbcf_*.deb");
    assert!(
        listing
            .lines()
            .all(|line| line.contains(" root/root ")
                && (line.starts_with('l') || &line[8..9] == "-")),
        "{listing}"
    );
    for file in [
        "etc/mbcf/mbcfd.toml",
        "include/sssdir.h",
        "/libmbcf.a",
        "/libmbcf.so.1",
        "/libmbcf.so -> libmbcf.so.1",
        "lib/sysctl.d/30-mbcf.conf",
        "/pkgconfig/mbcf.pc",
        "/wireshark/plugins/mbcf.lua",
        "man1/mbcfctl-doctor.1.gz",
        "man8/mbcfd.8.gz",
        "bash-completion/completions/mbcfctl",
        "zsh/vendor-completions/_mbcfd",
        "doc/mbcf/copyright",
    ] {
        assert!(
            listing.lines().any(|line| line.ends_with(file)),
            "{file} in {listing}"
        );
    }
    assert!(
        run("cat root/usr/lib/systemd/system/mbcfd.service")
            .contains("\nExecStart=/usr/bin/mbcfd\n")
    );
    run("mbcfd --check --config root/etc/mbcf/mbcfd.toml --node 1 --interface lo");
    let findings = run("mbcfctl lab --nodes 1 -- mbcfctl doctor --json")
        .parse()
        .unwrap();
    let mpi = row(&findings, "check", "mpi").unwrap();
    assert!(
        mpi["verdict"] == "ok" && mpi["detail"].to_string().contains("root/usr/lib/libfabric"),
        "{mpi}"
    );
}

#[test]
fn a_prefix_builds_and_runs_a_c_job_and_has_a_valid_unit() {
    let directory = tempfile::tempdir().unwrap();
    let prefix = directory.path().join("prefix");
    succeeds(script("install").arg("--prefix").arg(&prefix));
    fs::copy(
        checkout().join("examples/ring.c"),
        directory.path().join("ring.c"),
    )
    .unwrap();
    let run = |commands| shell(directory.path(), &prefix, commands);
    let output = run(
        r#"export PKG_CONFIG_PATH=$PREFIX/lib/pkgconfig LD_LIBRARY_PATH=$PREFIX/lib
        cc ring.c $(pkg-config --cflags --libs mbcf) -o ring
        mbcfctl lab --nodes 2 -- mbcfctl run -n 4 ./ring"#,
    );
    assert_eq!(output, "the ranks add up to 6\n");

    // Linked against a library that has the soname of 0.1.0, a program still runs on today's.
    let output = run(r#"export LD_LIBRARY_PATH=$PREFIX/lib
        nm -D --defined-only $PREFIX/lib/libmbcf.so | sed 's/.* \(.*\)/void \1(void) {}/' > old.c
        cc -shared -fPIC old.c -Wl,-soname,libmbcf.so -o old.so
        cc ring.c -I$PREFIX/include old.so -o old-ring
        mbcfctl lab --nodes 2 -- mbcfctl run -n 2 ./old-ring"#);
    assert_eq!(output, "the ranks add up to 1\n");

    // It only warns of a key that it does not know, so it must also be silent.
    let verify = "MANPATH=$PREFIX/share/man systemd-analyze verify $PREFIX/lib/systemd/system/mbcfd.service 2>&1";
    assert_eq!(run(verify), "");
    let unit = run("cat $PREFIX/lib/systemd/system/mbcfd.service");
    assert!(
        unit.contains("\nCapabilityBoundingSet=CAP_NET_RAW\n") && unit.contains("\nUser=mbcfd\n")
    );
    assert_eq!(
        run("xargs rm < $PREFIX/share/mbcf/installed-files; find $PREFIX ! -type d"),
        ""
    );
}

#[test]
fn the_scripts_refuse_what_they_cannot_do_well() {
    let directory = tempfile::tempdir().unwrap();
    let install = |prefix: &str| {
        let mut command = script("install");
        command.arg("--prefix").arg(directory.path().join(prefix));
        command
    };
    fails(&mut install("a b"), 1, &["misread"]);
    fails(install("a").arg("--prefx"), 1, &["no option", "--help"]);
    fails(
        install("a").arg("--artefacts").arg(directory.path()),
        1,
        &["build the whole workspace"],
    );
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 0);
}

/// Set CARGO_TARGET_DIR to reuse another build's dependencies.
fn cargo(args: impl IntoIterator<Item: AsRef<OsStr>>) -> Command {
    let own = || {
        Path::new(env!("CARGO_TARGET_TMPDIR"))
            .join("packaging")
            .into()
    };
    let mut command = Command::new(env!("CARGO"));
    command.env(
        "CARGO_TARGET_DIR",
        std::env::var_os("CARGO_TARGET_DIR").unwrap_or_else(own),
    );
    command.args(args);
    command
}

#[test]
#[ignore = "builds the last commit again, which takes minutes"]
fn cargo_installs_working_programs_from_a_clone() {
    let directory = tempfile::tempdir().unwrap();
    let (clone, root) = (
        directory.path().join("clone"),
        directory.path().join("root"),
    );
    succeeds(
        Command::new("git")
            .args(["clone", "--quiet"])
            .args([&checkout(), &clone]),
    );
    let url = format!("file://{}", clone.display());
    let mut install = cargo(["install", "--debug", "--locked", "--git", &url, "mbcfctl"]);
    succeeds(install.current_dir(&directory).arg("--root").arg(&root));
    fs::remove_dir_all(clone).unwrap();
    let run = |commands| shell(directory.path(), &root, commands);
    assert!(run("mbcfctl demo").contains("FETCH_ADD"));
    let status = run("mbcfctl lab --nodes 1 --no-daemons -- timeout 60 sh -c '
        mbcfd --no-config --node 5 --interface e0 & until mbcfctl; do sleep 0.1; done'");
    assert!(status.starts_with("node 5 "), "{status}");
}

#[test]
#[ignore = "builds every crate again, which takes minutes"]
fn every_crate_passes_cargo_package() {
    let mut package = cargo(["package", "--workspace", "--locked", "--allow-dirty"]);
    // These only test the others, and use files of the checkout.
    package.args(["--exclude", "mbcf-fuzz", "--exclude", "mbcf-loom"]);
    package.args(["--exclude", "mbcf-tests"]);
    succeeds(package.current_dir(checkout()));
}
