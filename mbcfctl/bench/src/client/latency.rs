//! The tests with one operation at a time. Each checks a word of every message, and all the last.

use anyhow::{Context, Result, ensure};
use mbcf_active::Endpoint;
use mbcf_user::PBox;

use super::{Client, TIMEOUT};
use crate::figure::Figures;
use crate::layout::{COUNTER, FLAG, INBOX, SMALL};
use crate::payload::{check, check_stamp, pattern, stamp};
use crate::test::WORD;
use crate::timing::{Trip, latency};

const NO_ECHO: &str = "no echo came; see whether the server still runs";

impl Client<'_> {
    pub(super) fn write_latency(&self) -> Result<Figures> {
        let (plan, end, server) = (self.plan, &self.end, self.server.memory());
        let mut message = pattern(plan.seed, plan.size);
        end.memory.write(end.outbox.start, &message);
        let mut head = vec![0; plan.size.min(WORD)];
        let (figures, _) = latency(plan.duration, Trip::Half, |serial| {
            stamp(&mut message, serial);
            if plan.size > SMALL {
                end.memory.write(end.outbox.start, &message[..WORD]);
            }
            end.ping(server, &message, &end.outbox, serial as u32)?;
            let echo = end.memory.wait_flag(FLAG, serial as u32, TIMEOUT);
            echo.context(NO_ECHO)?;
            end.memory.read(INBOX, &mut head);
            check_stamp(&head, serial)
        })?;
        check(&end.memory.to_vec(end.inbox.clone()), &message)?;
        Ok(figures)
    }

    pub(super) fn fifo_latency(&mut self) -> Result<Figures> {
        let (plan, server) = (self.plan, self.server.fifo());
        let (mut message, mut echo) = (pattern(plan.seed, plan.size), vec![0; plan.size]);
        let (figures, _) = latency(plan.duration, Trip::Half, |serial| {
            stamp(&mut message, serial);
            self.task.post(&PBox::fifo(server, &message))?;
            let record = self.end.fifo.recv_timeout(TIMEOUT).context(NO_ECHO)?;
            record.read(0, &mut echo);
            check_stamp(&echo, serial)
        })?;
        self.task.send(server, b"")?;
        check(&echo, &message)?;
        Ok(figures)
    }

    pub(super) fn call_latency(&self) -> Result<Figures> {
        let (plan, endpoint) = (self.plan, Endpoint::open(self.task)?);
        let handler = endpoint.find(plan.entry(0), TIMEOUT)?;
        endpoint.set_timeout(TIMEOUT);
        let (mut message, mut echo) = (pattern(plan.seed, plan.size), Vec::new());
        let (figures, _) = latency(plan.duration, Trip::Half, |serial| {
            stamp(&mut message, serial);
            echo = endpoint.call(handler, &message)?;
            ensure!(echo.len() == plan.size, "wrong data: a reply was cut");
            check_stamp(&echo, serial)
        })?;
        check(&echo, &message)?;
        Ok(figures)
    }

    pub(super) fn read_latency(&self) -> Result<Figures> {
        let (plan, end) = (self.plan, &self.end);
        let from = self.server.memory().at(end.outbox.start);
        let expected = pattern(plan.seed, plan.size);
        let mut found = vec![0; plan.size];
        let into_region = PBox::read_into(from, end.memory.slice(end.inbox.clone()));
        let (figures, _) = latency(plan.duration, Trip::Whole, |_| {
            if plan.size <= SMALL {
                found[0] = !expected[0];
                self.task.read(from, &mut found)?;
                return check(&found, &expected);
            }
            end.memory.write(INBOX, &[!expected[0]]);
            self.task.call(&into_region)?;
            end.memory.read(INBOX, &mut found[..WORD]);
            check(&found[..WORD], &expected[..WORD])
        })?;
        if plan.size > SMALL {
            check(&end.memory.to_vec(end.inbox.clone()), &expected)?;
        }
        Ok(figures)
    }

    pub(super) fn fetch_add_latency(&self) -> Result<Figures> {
        let counter = self.server.memory().at(COUNTER);
        let (figures, total) = latency(self.plan.duration, Trip::Whole, |serial| {
            let old = self.task.fetch_add(counter, 1)?;
            ensure!(old + 1 == serial, "wrong data: add {serial} found {old}");
            Ok(())
        })?;
        check(&self.fetch(counter, WORD)?, &total.to_le_bytes())?;
        Ok(figures)
    }
}
