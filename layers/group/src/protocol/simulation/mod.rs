//! The protocol on a seeded network, with faults between any two steps.
//!
//! `MBCF_SIM_SEEDS=N` runs more seeds, and `MBCF_SIM_SEED=N` replays one.

mod network;
mod world;

use mbcf_sim::for_seeds;

use super::{Message, Stop, Verdict};
use crate::{Departure, Member};
use world::{Fact, World, member};

/// Runs a group through traffic, joins and leaves. Faults come in bunches, so that most strike
/// during the recovery from the last.
fn run(seed: u64, fault: impl Fn(&mut World, Member)) -> World {
    let mut world = World::new(seed, 1 + seed as usize % 9);
    let mut faults_due = 0;
    for _ in 0..400 {
        let Some(one) = world.any_member() else { break };
        match world.random.u16(..400) {
            0..2 => faults_due += world.random.u8(1..4),
            2..30 if faults_due > 0 => {
                faults_due -= 1;
                let live = world.nodes.iter().filter(|(_, node)| node.is_alive);
                let live: Vec<_> = live.map(|(member, _)| *member).collect();
                let victim = [live[0], world.random.choice(live).unwrap()];
                let victim = world.random.choice(victim).unwrap();
                fault(&mut world, victim);
            }
            30..34 => world.add(Some(one)),
            34 => world.with(one, |node| node.protocol.leave()),
            35..39 => {
                let is_full = world.random.u8(..4) == 0;
                world.with(one, |node| node.protocol.machine.is_full = is_full);
            }
            39..50 => world.send_from_outside(),
            50..90 => world.multicast(one),
            _ => (0..4).for_each(|_| world.step()),
        }
    }
    world.network.heal();
    world.settle();
    world.check_survivors();
    world
}

/// Where processes only end, nobody is ever in doubt about a peer, and so nobody is cut off.
fn check_deaths_were_certain(world: &World) {
    for node in world.nodes.values() {
        assert_ne!(node.protocol.stopped(), Some(&Stop::CutOff));
    }
    let is_slander = |fact: &Fact| matches!(fact, Fact::Departed(_, Departure::Unreachable));
    assert!(!world.one_history().iter().any(is_slander));
    assert_eq!(world.doubts, []);
}

#[test]
fn survivors_of_any_deaths_agree_and_go_on() {
    for_seeds(1000, |seed| {
        let world = run(seed, |world, victim| world.kill(victim, Verdict::Ended));
        check_deaths_were_certain(&world);
    });
}

/// The sequencer dies while it admits a newcomer, which greets the successor before that has heard of it.
/// The successor's answer is slow, and meanwhile it takes over with the newcomer in its view.
#[test]
fn turning_a_newcomer_away_cuts_nobody_off() {
    let [sequencer, successor, newcomer] = [1, 2, 3].map(member);
    let mut world = World::new(0, 2);
    world.network.hold(sequencer, successor);
    world.add(Some(sequencer));
    world.settle();
    world.kill(sequencer, Verdict::Ended);
    while !world.network.hold(successor, newcomer) {
        world.step();
    }
    world.settle();
    for (from, to) in [(sequencer, successor), (successor, newcomer)] {
        world.network.release(from, to);
        world.settle();
    }
    check_deaths_were_certain(&world);
    world.check_survivors();
    assert_eq!(world.members(), [successor]);
}

#[test]
fn a_dismissal_that_admission_has_overtaken_is_void() {
    let mut world = World::new(0, 3);
    world.with(member(3), |node| {
        node.protocol.receive(member(2), Message::Dismiss)
    });
    world.settle();
    check_deaths_were_certain(&world);
    assert_eq!(world.members(), [1, 2, 3].map(member));
}

#[test]
fn broken_links_partitions_and_dead_nodes_never_split_the_history() {
    for_seeds(1000, |seed| {
        run(seed, |world, victim| {
            let all: Vec<_> = world.nodes.keys().copied().collect();
            let (near, far) = match world.random.u8(..6) {
                0 => return world.kill(victim, Verdict::Ended),
                1 => return world.kill(victim, Verdict::Unknown),
                2 => return world.network.heal(),
                3 => (vec![victim], Vec::from_iter(world.random.choice(all))),
                4 => (vec![victim], all),
                _ => all.into_iter().partition(|_| world.random.bool()),
            };
            for (a, b) in near.iter().flat_map(|a| far.iter().map(move |b| (*a, *b))) {
                world.network.cut(a, b, &mut world.random);
            }
        });
    });
}

#[test]
fn a_partition_leaves_the_larger_side_or_the_half_with_the_oldest() {
    for (size, mask) in (2..=6).flat_map(|size| (1..(1 << size) - 1).map(move |mask| (size, mask)))
    {
        let mut world = World::new(mask, size);
        let members = (0..size as u32).map(|bit| (member(bit + 1), mask >> bit & 1 == 1));
        let (ones, zeroes): (Vec<_>, Vec<_>) = members.partition(|(_, bit)| *bit);
        let mut sides = [ones, zeroes].map(|side| Vec::from_iter(side.iter().map(|one| one.0)));
        sides.sort_by_key(|side| (side.len(), side.contains(&member(1))));
        let [losers, winners] = sides;
        for &loser in &losers {
            for &winner in &winners {
                world.network.cut(loser, winner, &mut world.random);
            }
        }
        (1..=size as u32).for_each(|number| world.multicast(member(number)));
        world.settle();
        world.check_survivors();
        assert_eq!(world.members(), winners);
        for loser in losers {
            assert_eq!(world.nodes[&loser].protocol.stopped(), Some(&Stop::CutOff));
        }
    }
}

#[test]
fn expelling_members_at_any_moment_never_splits_the_history() {
    for_seeds(500, |seed| {
        run(seed, |world, victim| match world.any_member() {
            Some(_) if world.random.u8(..4) == 0 => world.kill(victim, Verdict::Ended),
            Some(one) => world.with(one, |node| _ = node.protocol.expel(victim)),
            None => {}
        });
    });
}

#[test]
fn any_member_can_expel_those_that_are_stopped() {
    for (first, second) in (1..=5).flat_map(|a| (1..=5).map(move |b| (a, b))) {
        for caller in (1..=5).filter(|one| ![first, second].contains(one)) {
            let (mut world, stopped) = (World::new(caller.into(), 5), [first, second].map(member));
            world.stopped = stopped.into();
            world.multicast(member(caller));
            for victim in stopped {
                world.with(member(caller), |node| node.protocol.expel(victim).unwrap());
                for _ in 0..30 {
                    (0..200).for_each(|_| world.step());
                    (1..=5).for_each(|one| world.with(member(one), |_| {}));
                }
            }
            let rest: Vec<_> = (1..=5)
                .map(member)
                .filter(|one| !stopped.contains(one))
                .collect();
            for one in &rest {
                let protocol = &world.nodes[one].protocol;
                assert_eq!(protocol.members(), rest);
                assert!(
                    protocol
                        .machine
                        .facts
                        .contains(&Fact::Message(member(caller), 1))
                );
            }
            world.stopped.clear();
            world.settle();
            world.check_survivors();
            assert_eq!(world.members(), rest);
        }
    }
}
