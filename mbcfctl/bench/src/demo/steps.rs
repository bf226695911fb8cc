//! The demo's steps. Each does something once, checks what happened, and then times it.

use std::fmt::Debug;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use mbcf_user::{Fault, Handle, Key, Logic, PBox, Task};

use super::guest::{Guest, Outcome, Shown};
use super::host::{LARGE, Offer, greeting, order};
use crate::daemon::counter;
use crate::payload::{check, pattern};

/// How long a host's answer is waited for. It outlasts a daemon's default peer timeout.
const TIMEOUT: Duration = Duration::from_secs(15);

/// Each step gets a page of the hosts' memory, and the last gets the rest.
const STEP_BYTES: usize = 4096;

type Step = fn(&Guest<'_>) -> Result<Shown>;

pub const STEPS: [(&str, Step); 15] = [
    ("READ", read),
    ("WRITE", write),
    ("WRITE_F", write_flag),
    ("WRITE_ADD", write_add),
    ("SWAP", swap),
    ("CMP_SWAP", compare_swap),
    ("FETCH_ADD", fetch_add),
    ("LOGICALop", logical),
    ("ZBUF_PACK24", z_buffer),
    ("FIFO", fifo),
    ("STREAM", stream),
    ("SIGNAL", signal),
    ("PBox chain", chain),
    ("Wrong key", wrong_key),
    ("WRITE 1 MiB", write_large),
];

/// Takes the steps, and prints a line of JSON for each.
pub fn run(task: &Task, hosts: &str) -> Result<()> {
    let [second, third]: [Offer; 2] = serde_json::from_str(hosts)?;
    for (index, (_, step)) in STEPS.iter().enumerate() {
        let offset = (index + 1) * STEP_BYTES;
        let guest = Guest {
            task,
            second,
            third,
            at: second.memory.at(offset),
            at_third: third.memory.at(offset),
        };
        let shown = step(&guest).and_then(|shown| Ok(task.fence().map(|()| shown)?));
        let outcome: Outcome = shown.map_err(|error| format!("{error:#}"));
        println!("{}", serde_json::to_string(&outcome)?);
    }
    Ok(())
}

fn expect<T: PartialEq<U> + Debug, U: Debug>(found: T, expected: U) -> Result<T> {
    ensure!(found == expected, "found {found:?}, expected {expected:?}");
    Ok(found)
}

fn read(guest: &Guest<'_>) -> Result<Shown> {
    let (from, greeting) = (guest.second.memory, greeting(2));
    let found = expect(guest.text(from, greeting.len())?, greeting)?;
    guest.time_call(format!("fetched {found:?}"), &PBox::read(from, found.len()))
}

fn write(guest: &Guest<'_>) -> Result<Shown> {
    let pbox = PBox::write(guest.at, "hello");
    guest.task.call(&pbox)?;
    let found = expect(guest.text(guest.at, 5)?, "hello")?;
    guest.time_call(format!("node 2 now holds {found:?}"), &pbox)
}

fn write_flag(guest: &Guest<'_>) -> Result<Shown> {
    let (data, flag) = (guest.at, guest.at.at(64));
    let pbox = PBox::write_flag(data, "ready", flag, 1);
    guest.task.call(&pbox)?;
    let (flag, text) = expect(
        (guest.word(flag)?, guest.text(data, 5)?),
        (1, "ready".into()),
    )?;
    guest.time_call(format!("wrote {text:?}, then set a flag to {flag}"), &pbox)
}

fn write_add(guest: &Guest<'_>) -> Result<Shown> {
    let (data, counter) = (guest.at, guest.at.at(64));
    let pbox = PBox::write_add(data, "ab", counter, 1);
    guest.task.post(&pbox)?;
    guest
        .task
        .post(&PBox::write_add(data.at(2), "cd", counter, 1))?;
    let (count, text) = expect(
        (guest.word(counter)?, guest.text(data, 4)?),
        (2, "abcd".into()),
    )?;
    guest.time_call(format!("{text:?} landed, counted as {count} parts"), &pbox)
}

fn swap(guest: &Guest<'_>) -> Result<Shown> {
    let (task, at) = (guest.task, guest.at);
    task.write(at, 7u64)?;
    let (old, new) = expect((task.swap(at, 9)?, guest.word(at)?), (7, 9))?;
    guest.time_call(
        format!("stored {new} and got the old {old}"),
        &PBox::swap(at, new),
    )
}

fn compare_swap(guest: &Guest<'_>) -> Result<Shown> {
    let take_lock = |owner: u64| PBox::swap_if_zero(guest.at, owner);
    let try_as = |owner| {
        guest
            .task
            .call(&take_lock(owner))
            .map(|reply| reply.value())
    };
    let (_, holder, _) = expect((try_as(1)?, try_as(2)?, guest.word(guest.at)?), (0, 1, 1))?;
    guest.time_call(
        format!("owner {holder} took a lock; owner 2 could not"),
        &take_lock(2),
    )
}

fn fetch_add(guest: &Guest<'_>) -> Result<Shown> {
    const EACH: u32 = 500;
    let (task, at, all) = (guest.task, guest.at, 2 * u64::from(EACH));
    task.call(&PBox::signal(guest.third.count, order(EACH, at)))?;
    (0..EACH).try_for_each(|_| task.fetch_add(at, 1).map(drop))?;
    let deadline = Instant::now() + TIMEOUT;
    while guest.word(at)? < all && Instant::now() < deadline {}
    let total = expect(guest.word(at)?, all)?;
    let result = format!("nodes 1 and 3 each added {EACH} ones: {total}");
    guest.time_call(result, &PBox::fetch_add(at, 1u64))
}

fn logical(guest: &Guest<'_>) -> Result<Shown> {
    let (old, mask) = (0b1100u64, 0b1010u64);
    let pbox = PBox::logical(guest.at, Logic::Xor, mask);
    guest.task.write(guest.at, old)?;
    guest.task.call(&pbox)?;
    let new = expect(guest.word(guest.at)?, old ^ mask)?;
    guest.time_call(format!("{old:04b} XOR {mask:04b} left {new:04b}"), &pbox)
}

fn z_buffer(guest: &Guest<'_>) -> Result<Shown> {
    let (colours, depths) = (guest.at, guest.at.at(64));
    let draw = |pixels: [(u32, &str); 2]| {
        let bytes =
            pixels.map(|(depth, colour)| [&depth.to_le_bytes(), colour.as_bytes()].concat());
        PBox::zbuf_pack24(colours, depths, bytes.concat())
    };
    let second_layer = draw([(9, "blue"), (1, "blue")]);
    guest.task.call(&draw([(5, "gold"), (5, "gold")]))?;
    guest.task.call(&second_layer)?;
    let found = expect(guest.text(colours, 8)?, "bluegold")?;
    let (left, right) = found.split_at(4);
    guest.time_call(
        format!("the nearer pixels won: {left}, {right}"),
        &second_layer,
    )
}

fn fifo(guest: &Guest<'_>) -> Result<Shown> {
    let mut answers = guest.task.fifo(4096)?;
    let record = [&answers.handle().to_bytes()[..], b"ping"].concat();
    let mut ask = || -> Result<String> {
        guest.task.post(&PBox::fifo(guest.second.fifo, &record))?;
        expect(
            String::from_utf8(answers.recv_timeout(TIMEOUT)?.to_vec())?,
            "PING",
        )
    };
    let result = format!("sent \"ping\"; node 2 answered {:?}", ask()?);
    guest.time(result, || ask().map(drop))
}

fn stream(guest: &Guest<'_>) -> Result<Shown> {
    let (task, stream) = (guest.task, guest.second.stream);
    let pass_through = || -> Result<String> {
        task.post_chain(&["by", "tes"].map(|part| PBox::stream(stream, part)))?;
        let taken = task.call(&PBox::stream_read(stream, 64))?;
        expect(String::from_utf8(taken.data().to_vec())?, "bytes")
    };
    let result = format!("put \"by\" and \"tes\"; took {:?}", pass_through()?);
    guest.time(result, || pass_through().map(drop))
}

fn signal(guest: &Guest<'_>) -> Result<Shown> {
    let answer = guest.task.export(4)?;
    let pbox = PBox::signal(guest.second.square, order(12, answer.handle()));
    let word = answer.atomic_u32(0);
    let ask = || -> Result<u32> {
        word.store(0, Release);
        guest.task.post(&pbox)?;
        guest.task.wait_until(TIMEOUT, || word.load(Acquire) != 0)?;
        expect(word.load(Acquire), 144)
    };
    guest.time(
        format!("a handler on node 2 squared 12: {}", ask()?),
        || ask().map(drop),
    )
}

fn chain(guest: &Guest<'_>) -> Result<Shown> {
    let targets = [guest.at, guest.at_third];
    let chain = targets.map(|to| PBox::write(to, "both"));
    let send = || -> Result<()> {
        guest.task.post_chain(&chain)?;
        Ok(guest.task.fence()?)
    };
    send()?;
    let [found, _] = expect(
        [guest.text(targets[0], 4)?, guest.text(targets[1], 4)?],
        ["both"; 2],
    )?;
    guest.time(format!("one call put {found:?} on nodes 2 and 3"), send)
}

fn wrong_key(guest: &Guest<'_>) -> Result<Shown> {
    let at = guest.at;
    let forged = Handle::new(at.node(), at.task(), Key(!at.key().0), at.addr(), at.size());
    let attempt = || {
        let refusal = guest.task.write(forged, 1u64).err();
        expect(
            refusal.and_then(|error| error.fault()),
            Some(Fault::WrongKey),
        )
        .map(drop)
    };
    attempt()?;
    let word = expect(guest.word(at)?, 0)?;
    guest.time(format!("refused, and the word is still {word}"), attempt)
}

fn write_large(guest: &Guest<'_>) -> Result<Shown> {
    let source = guest.task.export(LARGE)?;
    source.write(0, &pattern(1, LARGE));
    let pbox = PBox::write(guest.at, source.slice(..));
    // The first of these has a stream opened, and goes in frames meanwhile.
    let timed = guest.time_call(String::new(), &pbox)?;
    let bytes = pattern(2, LARGE);
    source.write(0, &bytes);
    let before = counter("stream_bytes_sent")?;
    guest.task.call(&pbox)?;
    let carrier = match counter("stream_bytes_sent")? - before >= LARGE as u64 {
        true => "on a TCP stream",
        false => "in frames",
    };
    check(&guest.bytes(guest.at, LARGE)?, &bytes)?;
    let result = format!("every byte matches, {carrier}");
    Ok(Shown { result, ..timed })
}
