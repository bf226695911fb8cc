//! Help, completions and man pages.

use std::fs;
use std::process::Command;

use crate::support::*;

#[test]
fn every_command_has_a_man_page_that_renders() {
    let directory = tempfile::tempdir().unwrap();
    succeeds(Command::new(MBCFCTL).arg("man").arg(directory.path()));
    let help = succeeds(Command::new(MBCFCTL).arg("--help"));
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let names = listed
        .map_while(|line| line.split_whitespace().next())
        .filter(|name| *name != "help");
    let pages: Vec<_> = names.map(|name| format!("man1/mbcfctl-{name}.1")).collect();
    assert!(pages.len() > 20 && !directory.path().join("man1/mbcfctl-daemon.1").exists());
    let mut groff = Command::new("groff");
    groff
        .current_dir(&directory)
        .args(["-k", "-man", "-Tutf8", "-P-cbou", "-wall"]);
    let output = groff
        .args(pages)
        .args(["man1/mbcfctl.1", "man8/mbcfd.8"])
        .output()
        .unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stderr), "");
    let text = stdout(output);
    assert!(
        text.contains("  mbcfctl ping 2\n") && text.contains("--peer-timeout"),
        "{text}"
    );
}

#[test]
fn bash_completes_commands_and_flags() {
    let complete = |program: &str, word: &str| {
        let script = r#"source <("$0" completions bash "$1"); COMP_WORDS=("$1" "$2"); COMP_CWORD=1
            "_$1" "$1" "$2" "$1"; echo "${COMPREPLY[@]}""#;
        succeeds(Command::new("bash").args(["-c", script, MBCFCTL, program, word]))
    };
    assert_eq!(complete("mbcfctl", "la"), "lab\n");
    assert_eq!(complete("mbcfd", "--peer"), "--peer-timeout\n");
}

#[test]
fn the_manual_has_every_flag_of_the_daemon() {
    let page = |name| fs::read_to_string(checkout().join("docs").join(name)).unwrap();
    let manual = page("installing.md") + &page("reliability.md");
    let help = succeeds(Command::new(MBCFD).arg("--help"));
    let flags = help
        .lines()
        .filter_map(|line| line.split_whitespace().next());
    for flag in flags.filter(|word| word.starts_with("--")) {
        assert!(manual.contains(&format!("| `{flag}")), "{flag}");
    }
}
