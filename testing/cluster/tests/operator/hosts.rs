//! Host lists.

use std::fs;
use std::process::Command;

use mbcf_lab::Lab;

use crate::support::*;

/// Four ranks that each print their number and their host.
fn run(lab: &Lab, contents: impl AsRef<[u8]>) -> Command {
    let file = lab.directory().join("hosts.txt");
    fs::write(&file, contents).unwrap();
    let mut command = ctl(lab, 1, "run -n 4 --hostfile");
    command
        .arg(file)
        .args(["sh", "-c", "echo $MBCF_RANK $(uname -n)"]);
    command
}

#[test]
fn a_host_file_places_ranks_the_same_however_it_was_saved() {
    let lab = Lab::start(config(2).daemons(false)).unwrap();
    let mpich = b"node2:2\n\tnode1 \n".to_vec();
    for contents in as_saved("node2 slots=2  # größer\n\nnode1\n")
        .into_iter()
        .chain([mpich])
    {
        let output = succeeds(&mut run(&lab, contents));
        let mut lines: Vec<_> = output.lines().collect();
        lines.sort();
        assert_eq!(lines, ["0 node2", "1 node2", "2 node1", "3 node2"]);
    }
}

#[test]
fn a_mistake_in_a_host_file_is_named_and_nothing_starts() {
    let lab = Lab::start(config(2).daemons(false)).unwrap();
    let mistakes: [(&[u8], &str); 7] = [
        (b"node2 slot=2", "did you mean \"slots\"?"),
        (b"node2 slots=0", "from 1 to"),
        (b"node2 node1", "one host a line"),
        (b"node2,node1", "comma"),
        (b"-v", "is not a host"),
        ("node\u{200b}2".as_bytes(), "U+200B"),
        (b"n\xf6de2", "UTF-8"),
    ];
    for (line, cure) in mistakes {
        fails(
            &mut run(&lab, [b"node1\n", line].concat()),
            1,
            &["line 2", cure],
        );
    }
    fails(&mut run(&lab, "# none\n"), 1, &["no host"]);
}

#[test]
fn mpirun_gets_its_host_file_as_plain_text_and_the_program_gets_its_own() {
    let lab = Lab::start(config(2).daemons(false)).unwrap();
    let file = lab.directory().join("hosts.txt");
    // A setting's value is not the program, although one has its name.
    let mut mpirun = ctl(&lab, 1, "mpirun --tcp -n 1 --mca unused sh --hostfile");
    mpirun
        .arg(&file)
        .args(["sh", "-c", "echo $(uname -n) $1", "-f"])
        .arg(&file);
    for contents in [
        "\u{feff}node2\r\n",
        "node2\u{a0}slots=1\n",
        "node2 # größer",
    ] {
        fs::write(&file, contents).unwrap();
        assert_eq!(succeeds(&mut mpirun), format!("node2 {}\n", file.display()));
    }
    let mistakes: [(&[u8], _); 3] = [
        (b"node2\nZ\xfcrich\n", ["line 2", "UTF-8"]),
        ("node2\nnode\u{200b}1\n".as_bytes(), ["line 2", "U+200B"]),
        (b"# none\n", ["no host", "one a line"]),
    ];
    for (contents, words) in mistakes {
        fs::write(&file, contents).unwrap();
        fails(&mut mpirun, 1, &words);
    }
}
