//! The headers agree with the guide, with the Rust that they describe, and with the library.

use std::collections::BTreeSet;
use std::fs;
use std::io::Write;
use std::mem::offset_of;
use std::process::{Command, Stdio};

use mbcf_proto::layout::{QueueHeader, RecordHeader, SignalHeader, signal};
use mbcf_proto::{Fault, Flags, MAX_RECORD, Op};

use crate::compile::{Language, compiler, libraries, repository, stdout};

pub fn headers() -> String {
    let read = |name| fs::read_to_string(repository("bindings/c/include").join(name)).unwrap();
    ["mbcf.h", "sssdir.h"].map(read).concat()
}

pub fn functions(headers: &str) -> BTreeSet<&str> {
    headers
        .lines()
        .filter(|line| line.starts_with(char::is_alphabetic))
        .filter(|line| !line.starts_with("typedef"))
        .filter_map(|line| line.split_once('(')?.0.rsplit([' ', '*']).next())
        .collect()
}

/// Has the compiler check that each C expression has its value.
fn assert_values(values: impl IntoIterator<Item = (impl AsRef<str>, usize)>) {
    let mut command = compiler(Language::Cpp);
    command.args(["-fsyntax-only", "-"]).stdin(Stdio::piped());
    let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
    let mut source = String::from("#include <sssdir.h>\n");
    for (text, value) in values {
        source += &format!("static_assert({0} == {value}, \"{0}\");\n", text.as_ref());
    }
    let written = child.stdin.take().unwrap().write_all(source.as_bytes());
    stdout(child.wait_with_output().unwrap());
    written.unwrap();
}

#[test]
fn commands_and_flags_have_the_protocols_codes() {
    let mut values = Vec::new();
    let rust_only = [Op::WriteNotify, Op::Copy, Op::Relay];
    for &op in Op::ALL.iter().filter(|op| !rust_only.contains(op)) {
        values.push((format!("MBCF_{op}"), op as usize));
        if op.has_len() && !matches!(op, Op::Update | Op::Invalidate | Op::Migration) {
            values.push((format!("MBCF_{op}_STAT"), op as usize | 0x10));
        }
    }
    for (name, flag) in Flags::all().iter_names() {
        values.push((format!("MBCF_{name}"), flag.bits() as usize));
    }
    assert_values(values);
}

#[test]
fn every_fault_has_a_constant() {
    assert_values(Fault::ALL.iter().map(|fault| {
        let words = format!("{fault:?}")
            .chars()
            .flat_map(|letter| match letter.is_uppercase() {
                true => vec!['_', letter],
                false => vec![letter.to_ascii_uppercase()],
            })
            .collect::<String>();
        (
            format!("-MBCF_ERR{words}"),
            (*fault as i32).unsigned_abs() as usize,
        )
    }));
}

/// Section 1.3.1, and tables 34 and 35.
#[test]
fn constants_have_the_guides_values() {
    let bits = "PROT_ACK_MASK PROT_W_REPLY PROT_R_REPLY STADDR_IN_PBOX PBOX_LINK_FLAG MULTI_PACKET_FLAG \
        SB_CONT SB_RESET RETRY_WAIT_CANCEL SB_ACK SB_RETRY RETRY_MASK STICKY_MASK";
    let bits = bits.split(' ').zip(19..);
    assert_values(bits.map(|(name, bit)| (format!("MBCF_{name}"), 1 << bit)));
    assert_values([
        ("MBCF_PROT_A_REPLY", 0x0030_0000),
        ("MBCF_PROT_REPLY_MASK", 0x0030_0000),
        ("MBCF_EMB_LEVEL_MASK", 0x0007_0000),
        ("MBCF_EMB_LEVEL(7)", 0x0007_0000),
        ("MBCF_ACTION_MASK", 0xffff),
        ("MBCF_ACTION_MASK2", 0x1fff),
        ("MBCF_ACTION_MASK3", 0x0fff),
        ("MBCF_ACTION_MASK2SEND", 0x0fdf),
        ("MBCF_USER_SEND_MASK", 0x000f_ff7f),
        ("MBCF_SEND_MASK", 0x000f_ffff),
        ("MBCF_ATTRIBUTE_MASK", 0xc00f_0000),
        ("MBCF_MAX_DATA_LEN", 1440),
        ("MBCF_MAX_DATA_LEN_DIRECT", 1472),
        ("MBCF_MULTI_PACKET_LIMIT", 16),
        ("LEVEL_OF_EMB", 8),
        ("sizeof(MBCF_PBOX32)", 40),
        ("sizeof(MB_FIFO32)", 16),
        ("sizeof(MB_SIGNAL32)", 32),
        ("sizeof(MDIR_PBOX32)", 28),
        ("MDIR_ALLOC_MEM", 100),
        ("MDIR_FREE_MEM", 101),
    ]);
    let commands = "SET DEL GET QUERY OPEN CLOSE STOP RESUME GOPUBLIC RmtQUERY UPDATE RmtGET";
    let codes = commands.split(' ').zip((1..).step_by(4));
    assert_values(codes.map(|(name, code)| (format!("MDIR_{name}_U4"), code)));
}

#[test]
fn structures_lie_as_the_engine_reads_them() {
    macro_rules! offsets {
        ($c:literal, $rust:ty: $($field:ident),*) => {
            assert_values([
                (concat!("sizeof(", $c, ")"), size_of::<$rust>()),
                $((concat!("offsetof(", $c, ", ", stringify!($field), ")"), offset_of!($rust, $field))),*
            ])
        };
    }
    offsets!("MB_FIFO", QueueHeader: top, bottom, head, tail);
    offsets!("MB_RECORD", RecordHeader: ltask, node, task, len);
    offsets!("MB_SIGNAL", SignalHeader: dsp, uls, address, count, last_node, last_task, size);
    assert_values([
        ("MBCF_MAX_RECORD", MAX_RECORD),
        ("MB_SIGNAL_DATAOP_TYPE_MASK", signal::DATAOP_TYPE_MASK as _),
    ]);
}

#[test]
fn the_library_exports_what_the_headers_declare_and_nothing_else() {
    let headers = headers();
    let mut nm = Command::new("nm");
    nm.args(["--dynamic", "--defined-only"]);
    let symbols = stdout(nm.arg(libraries().join("libmbcf.so")).output().unwrap());
    let exported = symbols.lines().filter_map(|line| line.rsplit(' ').next());
    assert_eq!(exported.collect::<BTreeSet<_>>(), functions(&headers));
}
