//! Each command of the guide's tables 34 and 35, and the calls of chapter 5.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use mbcf_lab::{Lab, Link};
use mbcf_user::dir::{Contents, Flags, MAX_CONTENTS, Name, Refusal};
use mbcf_user::{Error, Fault, Handle, NodeId, PBox};

use crate::support::*;

fn one_of_each_kind() -> [Name; 3] {
    [Name::U4(7), Name::U8(7), [0xff; 255][..].into()]
}

#[test]
fn an_entry_of_each_kind_goes_through_every_state() {
    let lab = lab(2);
    let (task, reader) = (attach(&lab, 1), attach(&lab, 2).directory());
    let owner = task.directory();
    reader.nop().unwrap();
    for (name, kind) in one_of_each_kind().iter().zip([0x3001, 0x3002, 4]) {
        assert_eq!(refusal(reader.get(name)).code(), -100);
        assert_eq!(&owner.set(name, "one", Flags::empty()).unwrap(), name);
        assert_eq!(refusal(reader.set(name, "two", Flags::OPEN)).code(), -2);
        assert_eq!(
            refusal(owner.set(name, "two", Flags::OPEN)),
            Refusal::Exists
        );
        if name.id().is_some() {
            owner.go_public(name).unwrap();
        }
        assert_eq!(refusal(reader.get(name)).code(), -2);

        owner.open(name).unwrap();
        assert_eq!(reader.get(name).unwrap(), b"one");
        let entry = reader.query(name).unwrap();
        assert_eq!(
            (entry.node, entry.task, entry.type_word()),
            (NodeId(1), task.id(), 0x100 | kind)
        );

        owner.stop(name).unwrap();
        assert_eq!(refusal(reader.get(name)).code(), -7);
        assert_eq!(reader.query(name).unwrap().type_word(), 0x300 | kind);
        owner.resume(name).unwrap();
        assert_eq!(reader.get(name).unwrap(), b"one");
        owner.close(name).unwrap();
        assert_eq!(refusal(reader.get(name)), Refusal::Closed);
        owner.update(name, "three", Flags::OPEN).unwrap();
        assert_eq!(reader.get(name).unwrap(), b"three");
        assert_eq!(owner.get(name).unwrap(), b"three");
        owner.update(name, Contents::NONE, Flags::empty()).unwrap();
        assert_eq!(reader.get(name).unwrap(), b"");

        owner.remove(name).unwrap();
        assert_eq!(refusal(reader.query(name)), Refusal::NotFound);
        assert_eq!(refusal(owner.remove(name)), Refusal::NotFound);
    }
}

#[test]
fn only_the_owner_changes_an_entry_and_the_all_forms_leave_others_alone() {
    let lab = lab(2);
    let [owner, neighbour, stranger] = [1, 1, 2].map(|node| attach(&lab, node).directory());
    let names = one_of_each_kind().map(|name| owner.insert(name, "x").unwrap());
    neighbour.insert("theirs", "y").unwrap();
    for other in [&neighbour, &stranger] {
        let name = &names[0];
        let attempts = [
            other.remove(name),
            other.close(name),
            other.open(name),
            other.stop(name),
            other.resume(name),
            other.go_public(name),
            other.update(name, "z", Flags::OPEN),
        ];
        assert_eq!(attempts.map(refusal), [Refusal::NotOwner; 7]);
    }
    let read_all = || names.each_ref().map(|name| stranger.get(name));
    owner.stop_all().unwrap();
    assert_eq!(read_all().map(refusal), [Refusal::Stopped; 3]);
    owner.resume_all().unwrap();
    assert_eq!(read_all().map(Result::unwrap), [b"x"; 3]);
    owner.close_all().unwrap();
    assert_eq!(read_all().map(refusal), [Refusal::Closed; 3]);
    owner.remove_all().unwrap();
    assert_eq!(read_all().map(refusal), [Refusal::NotFound; 3]);
    assert_eq!(stranger.get("theirs").unwrap(), b"y");
}

#[test]
fn a_generated_id_holds_its_node_and_stays_there_until_it_goes_public() {
    let lab = lab(3);
    let [reader, owner] = [1, 3].map(|node| attach(&lab, node).directory());
    for (new, shift) in [(Name::NEW_U4, 16), (Name::NEW_U8, 48)] {
        let id = owner.set(new, "here", Flags::OPEN).unwrap();
        assert_eq!(id.id().unwrap() >> shift, 3);
        assert_eq!(reader.remote_get(&id).unwrap(), b"here");
        assert_eq!(reader.remote_query(&id).unwrap().flags, Flags::OPEN);
        assert_eq!(refusal(reader.get(&id)).code(), -200);
        assert_eq!(refusal(reader.query(&id)), Refusal::NotPublic);
        assert_eq!(refusal(reader.insert(&id, "")), Refusal::Exists);
        owner.go_public(&id).unwrap();
        assert_eq!(reader.get(&id).unwrap(), b"here");
    }
    assert_eq!(refusal(reader.remote_get(5_u32)), Refusal::NotFound);
    owner.insert("string", "").unwrap();
    assert_eq!(refusal(owner.go_public("string")), Refusal::Unsuitable);
}

#[test]
fn contents_live_in_the_owners_memory_up_to_the_limit() {
    let lab = lab(2);
    let [owner, reader] = [1, 2].map(|node| attach(&lab, node).directory());
    let memory = owner.alloc(MAX_CONTENTS).unwrap();
    owner.insert("big", memory.clone()).unwrap();
    let bytes: Vec<_> = (0..MAX_CONTENTS).map(|index| (index % 251) as u8).collect();
    memory.write(0, &bytes);
    assert_eq!(reader.get("big").unwrap(), bytes);
    assert!(matches!(
        owner.insert("again", memory.clone()),
        Err(Error::Invalid(_))
    ));
    owner
        .update("big", memory.with_len(3).unwrap(), Flags::empty())
        .unwrap();
    assert_eq!(reader.get("big").unwrap(), [0, 1, 2]);

    let hoard: Vec<_> = std::iter::from_fn(|| reader.alloc(MAX_CONTENTS).ok()).collect();
    assert_eq!(
        (hoard.len(), refusal(reader.alloc(MAX_CONTENTS)).code()),
        (4096, -1)
    );
    // Freeing would zero them, and so touch half a gigabyte.
    std::mem::forget(hoard);

    let address = memory.as_ptr();
    drop(memory);
    assert_eq!(owner.memory("big").unwrap().as_ptr(), address);
    owner.remove("big").unwrap();
    let reused = owner.alloc(MAX_CONTENTS).unwrap();
    assert_eq!(
        (reused.as_ptr(), reused.to_vec()),
        (address, vec![0; MAX_CONTENTS])
    );

    assert!(matches!(owner.alloc(128 * 1024), Err(Error::Invalid(_))));
    for name in [&[][..], &[b'x'; 256]] {
        assert!(matches!(owner.insert(name, ""), Err(Error::Invalid(_))));
    }
}

#[test]
fn a_reader_gets_neither_the_owners_key_nor_a_way_to_harm_it() {
    let lab = lab(2);
    let (owner, reader) = (
        options(&lab, 1).direct(true).attach().unwrap(),
        attach(&lab, 2),
    );
    owner.directory().insert("notice", "text").unwrap();
    let place = reader
        .directory()
        .query("notice")
        .unwrap()
        .contents
        .unwrap();
    assert_ne!(place.key, owner.key());
    let contents = Handle::new(owner.node(), place.task, place.key, place.addr, 4);
    assert_eq!(fault(reader.write(contents, "evil")), Fault::NoRights);
    assert_eq!(fault(reader.call(&PBox::stop(contents))), Fault::NoRights);
    assert_eq!(reader.directory().get("notice").unwrap(), b"text");
}

#[test]
fn a_reader_never_sees_torn_contents() {
    let lab = lab(2);
    let [owner, reader] = [1, 2].map(|node| attach(&lab, node).directory());
    owner.insert("page", &[0; 3000]).unwrap();
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            for value in (0..=255).cycle().take_while(|_| !done.load(Relaxed)) {
                owner
                    .update("page", &[value; 3000], Flags::empty())
                    .unwrap();
                owner.stop("page").unwrap();
                let memory = owner.memory("page").unwrap();
                (0..3).for_each(|part| memory.write(part * 1000, &[!value; 1000]));
                owner.resume("page").unwrap();
                thread::sleep(Duration::from_micros(value.into()));
            }
        });
        let pages: Vec<_> = (0..2000).map(|_| reader.wait("page", HANG)).collect();
        done.store(true, Relaxed);
        for page in pages.into_iter().map(Result::unwrap) {
            assert_eq!(page, [page[0]; 3000]);
        }
    });
}

#[test]
fn a_published_fifo_can_be_waited_for_from_anywhere() {
    let lab = Lab::start(config(2).link(Link::Udp)).unwrap();
    let (owner, sender) = (attach(&lab, 1), attach(&lab, 2));
    assert!(matches!(
        sender
            .directory()
            .wait_for("inbox", Duration::from_millis(20)),
        Err(Error::TimedOut)
    ));
    let waiter =
        thread::spawn(move || sender.send(sender.directory().wait_for("inbox", HANG)?, "hello"));
    let mut inbox = owner.fifo(1024).unwrap();
    owner.directory().publish("inbox", inbox.handle()).unwrap();
    assert_eq!(inbox.recv_timeout(HANG).unwrap().to_vec(), b"hello");
    waiter.join().unwrap().unwrap();
    assert_eq!(owner.directory().lookup("inbox").unwrap(), inbox.handle());
}

#[test]
fn a_task_has_one_global_name() {
    let lab = lab(2);
    let [first, second, third] = [1, 2, 2].map(|node| attach(&lab, node));
    let name = first.directory().gname_u4().unwrap();
    first.directory().remove_all().unwrap();
    assert_eq!(first.directory().gname_u4().unwrap(), name);
    assert_eq!(
        second.directory().remote_query(name).unwrap().task,
        first.id()
    );
    assert!(first.directory().gname_u8().is_err() && first.directory().set_gname_u4(9).is_err());

    assert_eq!(
        refusal(second.directory().set_gname_u4(name)),
        Refusal::Exists
    );
    assert_eq!(second.directory().set_gname_u4(9).unwrap(), 9);
    assert_eq!(second.directory().gname_u4().unwrap(), 9);
    assert_eq!(third.directory().gname_u8().unwrap() >> 48, 2);
}

#[test]
fn a_users_own_keys_are_hidden_from_others() {
    let lab = Lab::start(config(1).link(Link::Loopback)).unwrap();
    if nix::unistd::geteuid().is_root() {
        attach(&lab, 1).directory().insert("~1/secret", "").unwrap();
    }
    as_ordinary_user(&lab, 1, |options| {
        let directory = options.attach().unwrap().directory();
        assert_eq!(refusal(directory.get("~1/secret")), Refusal::Forbidden);
        assert_eq!(
            refusal(directory.insert("~1/squat", "")),
            Refusal::Forbidden
        );
        let own = directory
            .insert(format!("~{}/mine", nix::unistd::geteuid()), "")
            .unwrap();
        assert_eq!(
            directory
                .list()
                .unwrap()
                .into_iter()
                .map(|entry| entry.name)
                .collect::<Vec<_>>(),
            [own]
        );
    });
}

#[test]
fn the_command_line_lists_gets_and_queries() {
    let lab = lab(2);
    let task = attach(&lab, 1);
    task.directory().insert("a\x1b[2J", &[0, 1, b'z']).unwrap();
    task.directory()
        .set(0x10_u32, "private", Flags::OPEN)
        .unwrap();
    let dir = |args: &[&str]| {
        lab.command(2, MBCFCTL)
            .arg("dir")
            .args(args)
            .output()
            .unwrap()
    };

    let listing = stdout(dir(&["list"]));
    let rows: Vec<Vec<_>> = listing
        .lines()
        .map(|line| line.split_whitespace().collect())
        .collect();
    assert_eq!(
        rows[1..],
        [[
            "str",
            "1",
            &task.id().to_string(),
            "3",
            "open",
            r#""a\u{1b}[2J""#
        ]]
    );
    assert_eq!(stdout(dir(&["get", "a\x1b[2J", "--wait", "30"])), "\0\x01z");
    assert_eq!(stdout(dir(&["get", "--u4", "0x10"])), "private");
    let entry: serde_json::Value = stdout(dir(&["query", "--u4", "16", "--json"]))
        .parse()
        .unwrap();
    assert_eq!(
        (&entry["key"], &entry["bytes"]),
        (&"0x00000010".into(), &7.into())
    );

    let missing = dir(&["get", "nothing"]);
    assert_eq!(missing.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&missing.stderr).contains("no entry has this key"));
}
