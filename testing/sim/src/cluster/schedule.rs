//! Whose turn comes next. An engine that sleeps costs no time, however many there are.

use std::collections::{BTreeSet, VecDeque};

use mbcf_engine::Nanos;

/// How long a driver takes to come round its loop.
const TURN: Nanos = Nanos::micros(2);

/// A host and one of its lanes.
pub(crate) type Post = (usize, u8);

/// What one engine has on the schedule.
#[derive(Debug, Default)]
pub(crate) struct Booking {
    turn: Option<Nanos>,
    alarm: Option<Nanos>,
}

#[derive(Debug, Default)]
pub(crate) struct Schedule {
    /// All wait equally long, so they are in order of time.
    woken: VecDeque<(Nanos, Post)>,
    alarms: BTreeSet<(Nanos, Post)>,
}

impl Schedule {
    /// Gives an engine a turn soon.
    pub fn wake(&mut self, post: Post, booking: &mut Booking, now: Nanos) {
        if booking.turn.is_none() {
            booking.turn = Some(now + TURN);
            self.woken.push_back((now + TURN, post));
        }
    }

    /// Gives an engine a turn at the time `at`, in place of any that it had asked for.
    pub fn set_alarm(&mut self, post: Post, booking: &mut Booking, at: Nanos) {
        let before = booking.alarm.replace(at);
        if before != Some(at) {
            before.inspect(|before| _ = self.alarms.remove(&(*before, post)));
            self.alarms.insert((at, post));
        }
    }

    pub fn next(&self) -> Nanos {
        let firsts = self.woken.front().into_iter().chain(self.alarms.first());
        firsts.fold(Nanos::NEVER, |next, (at, _)| next.min(*at))
    }

    /// An engine whose turn has come.
    pub fn take(&mut self, now: Nanos) -> Option<Post> {
        let is_due = |first: Option<&(Nanos, Post)>| first.is_some_and(|(at, _)| *at <= now);
        let taken = match is_due(self.woken.front()) {
            true => self.woken.pop_front(),
            false if is_due(self.alarms.first()) => self.alarms.pop_first(),
            false => None,
        };
        taken.map(|(_, post)| post)
    }

    /// Strikes off an engine that has gone.
    pub fn cancel(&mut self, post: Post, booking: &Booking) {
        self.woken.retain(|(_, other)| *other != post);
        booking
            .alarm
            .inspect(|at| _ = self.alarms.remove(&(*at, post)));
    }

    /// Notes that an engine has the turn that it was owed.
    pub fn begin_turn(&mut self, post: Post, booking: &mut Booking, now: Nanos) {
        booking.turn.take_if(|at| *at <= now);
        if let Some(at) = booking.alarm.take_if(|at| *at <= now) {
            self.alarms.remove(&(at, post));
        }
    }
}
