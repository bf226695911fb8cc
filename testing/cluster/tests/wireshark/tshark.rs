//! Running `tshark` with the dissector.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;

use pcap_file::DataLink;

use crate::in_packet_captures;
use crate::packet::{self, Packet};

const LUA_ERROR: &str = "_ws.lua.error";
const INFO: &str = "_ws.col.Info";

/// The values of one packet's fields, in order, under their filter names less `mbcf.`.
#[derive(Debug, Default)]
pub struct Row(BTreeMap<String, Vec<String>>);

impl Row {
    pub fn get(&self, field: &str) -> &[String] {
        self.0.get(field).map_or(&[], Vec::as_slice)
    }

    pub fn has(&self, field: &str) -> bool {
        !self.get(field).is_empty()
    }

    pub fn info(&self) -> String {
        self.get(INFO).join("|")
    }

    pub fn push(&mut self, field: &str, value: impl ToString) {
        let values = self.0.entry(field.into()).or_default();
        values.push(value.to_string());
    }
}

/// One run. It fails if the dissector is not loaded, as `tshark` refuses fields that it does not
/// know, and if any packet causes a Lua error.
pub struct Tshark {
    fields: Vec<String>,
    options: Vec<String>,
    pub script: PathBuf,
}

impl Tshark {
    /// `fields` are separated by spaces.
    pub fn new(fields: &str) -> Self {
        let fields = fields.split_whitespace().chain(["node", LUA_ERROR, INFO]);
        let mut fields: Vec<_> = fields.map(String::from).collect();
        fields.sort();
        fields.dedup();
        Self {
            fields,
            options: Vec::new(),
            script: in_packet_captures("mbcf.lua"),
        }
    }

    pub fn with(mut self, options: &[&str]) -> Self {
        self.options.extend(options.iter().map(|&one| one.into()));
        self
    }

    /// As Wireshark reads a file: what comes later is known.
    pub fn two_passes(self) -> Self {
        self.with(&["-2"])
    }

    pub fn read_packets(&self, link: DataLink, packets: &[Packet]) -> Vec<Row> {
        let file = tempfile::NamedTempFile::new().unwrap();
        packet::write(file.as_file(), link, packets);
        let rows = self.read(file.path());
        assert_eq!(rows.len(), packets.len());
        rows
    }

    pub fn read(&self, file: &Path) -> Vec<Row> {
        // An empty home keeps out the user's preferences, and any installed copy of the dissector.
        let home = tempfile::tempdir().unwrap();
        let mut command = Command::new("tshark");
        command.env("HOME", home.path());
        command.env("WIRESHARK_PLUGIN_DIR", home.path());
        command.env_remove("XDG_CONFIG_HOME");
        let script = format!("lua_script:{}", self.script.display());
        command.args(["-n", "-X", &script, "-r"]).arg(file);
        command.args(["-T", "fields", "-E", "aggregator=|"]);
        command.args(&self.options);
        for field in &self.fields {
            let prefix = if field.starts_with('_') { "" } else { "mbcf." };
            command.arg("-e").arg(format!("{prefix}{field}"));
        }
        let output = command.output().expect("tshark should be installed");
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.success() && !errors.contains("Lua"),
            "{errors}"
        );
        let lines = String::from_utf8(output.stdout).unwrap();
        let rows: Vec<_> = lines.lines().map(|line| self.row(line)).collect();
        if let Some(at) = rows.iter().position(|row| row.has(LUA_ERROR)) {
            panic!("a Lua error in packet {}: {:?}", at + 1, rows[at]);
        }
        rows
    }

    fn row(&self, line: &str) -> Row {
        let mut row = Row::default();
        for (field, cell) in self.fields.iter().zip(line.split('\t')) {
            for value in cell.split('|').filter(|value| !value.is_empty()) {
                row.push(field, plain(value));
            }
        }
        row
    }
}

/// Gives numbers in decimal, and truth as 0 or 1 in every version of `tshark`.
fn plain(value: &str) -> String {
    let number = match value {
        "False" => Some(0),
        "True" => Some(1),
        _ => (value.strip_prefix("0x")).and_then(|hex| u64::from_str_radix(hex, 16).ok()),
    };
    number.map_or_else(|| value.into(), |number| number.to_string())
}

#[test]
#[should_panic(expected = "a Lua error in packet 1")]
fn a_lua_error_is_noticed() {
    let script = tempfile::Builder::new().suffix(".lua").tempfile().unwrap();
    let faulty = "local faulty = Proto('faulty', 'Faulty')
        function faulty.dissector(tvb) return tvb(0, 1000) end
        register_postdissector(faulty)";
    std::fs::write(script.path(), faulty).unwrap();
    let script = format!("lua_script:{}", script.path().display());
    let tshark = Tshark::new("").with(&["-X", &script]);
    tshark.read_packets(DataLink::ETHERNET, &[Packet::new(vec![0; 60])]);
}
