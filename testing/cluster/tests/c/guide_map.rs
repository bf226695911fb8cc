//! `docs/guide-map.md` names only what exists, and leaves nothing of the headers out.

use std::collections::HashSet;
use std::fs;
use std::path::Path;

use crate::compile::repository;
use crate::headers::{functions, headers};

/// The names in one column of every table.
fn column(heading: &str) -> Vec<String> {
    let headings = ["Guide", "Rust", "C", "Tests"];
    let index = headings.iter().position(|it| *it == heading).unwrap();
    let map = fs::read_to_string(repository("docs/guide-map.md")).unwrap();
    let mut names = Vec::new();
    for row in map.lines().filter(|line| line.starts_with("| ")) {
        let cells: Vec<_> = row.trim_matches('|').split('|').map(str::trim).collect();
        assert_eq!(cells.len(), headings.len(), "{row}");
        assert!(
            cells == headings || cells[3].contains('`'),
            "no test: {row}"
        );
        names.extend(cells[index].split('`').skip(1).step_by(2).map(String::from));
    }
    assert!(names.len() > 100, "the map's tables were not found");
    names
}

/// The words of each Rust file under a directory, leaving out comments.
fn sources(directory: &Path) -> Vec<String> {
    let visit = |entry: std::io::Result<fs::DirEntry>| {
        let path = entry.unwrap().path();
        if path.is_dir() {
            return sources(&path);
        } else if path.extension().is_none_or(|kind| kind != "rs") {
            return Vec::new();
        }
        let text = fs::read_to_string(path).unwrap();
        let code = text.lines().filter(|line| !line.trim().starts_with("//"));
        vec![format!(
            " {} ",
            code.flat_map(words).collect::<Vec<_>>().join(" ")
        )]
    };
    fs::read_dir(directory).unwrap().flat_map(visit).collect()
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|it: char| !it.is_alphanumeric() && it != '_')
        .filter(|word| !word.is_empty())
}

#[track_caller]
fn assert_all<T: AsRef<str>>(names: Vec<T>, holds: impl Fn(&str) -> bool) {
    let names = names.iter().map(AsRef::as_ref);
    let missing: Vec<_> = names.filter(|name| !holds(name)).collect();
    assert!(missing.is_empty(), "missing: {missing:?}");
}

#[test]
fn every_rust_name_exists() {
    let crates = ["mbcf-user/src", "mbcf-proto/src", "mdir/src"];
    let files = crates.map(|path| sources(&repository(path))).concat();
    let has = |file: &str, keywords: &[&str], name: &str| {
        let mut phrases = keywords.iter().map(|it| format!(" {it} {name} "));
        phrases.any(|phrase| file.contains(&phrase))
    };
    let items = [
        "pub struct",
        "pub enum",
        "pub const",
        "pub fn",
        "pub const fn",
    ];
    assert_all(column("Rust"), |name| {
        files.iter().any(|file| match name.split_once("::") {
            None => has(file, &items, name),
            Some((owner, variant)) if variant.starts_with(char::is_uppercase) => {
                has(file, &["pub enum"], owner) && words(file).any(|word| word == variant)
            }
            // An `impl<'a>` has become the words "impl a".
            Some((owner, method)) => {
                has(file, &["impl", "impl a"], owner) && has(file, &items, method)
            }
        })
    });
}

#[test]
fn the_c_names_are_those_of_the_headers() {
    let (headers, mapped) = (headers(), column("C"));
    let mut declared: HashSet<_> = headers
        .lines()
        .filter_map(|line| words(line.strip_prefix("#define ")?).next())
        .filter(|name| !name.ends_with("_H") && !name.starts_with("MBCF_ERR_"))
        .collect();
    declared.extend(functions(&headers));
    let is_mapped = |name: &str| mapped.iter().any(|it| it == name);
    assert_all(declared.iter().collect(), |name| {
        is_mapped(name) || name.strip_suffix("_STAT").is_some_and(is_mapped)
    });
    assert_all(mapped, |name| {
        declared.contains(name) || headers.contains(&format!("typedef int (*{name})"))
    });
}

#[test]
fn every_test_exists() {
    let tests = sources(&repository("testing/cluster/tests")).concat();
    let runner = fs::read_to_string(repository("testing/cluster/tests/c/scenarios.rs")).unwrap();
    let (_, list) = runner.split_once("scenarios! {").unwrap();
    let (list, _) = list.split_once('}').unwrap();
    let is_test = |name: &str| tests.contains(&format!(" test fn {name} "));
    assert_all(column("Tests"), |name| {
        match name.strip_prefix("scenarios::") {
            Some(name) => words(list).any(|word| word == name) || is_test(name),
            None => is_test(name),
        }
    });
}
