//! A boss hands out ranges of numbers, and workers count the primes in them. They are separate
//! programs, started in any order on any nodes, and find each other through the directory.
//!
//! ```text
//! mbcfctl on 2 work-queue worker &
//! mbcfctl on 3 work-queue worker &
//! work-queue boss 2
//! ```

use std::time::Duration;

use anyhow::{Context, Result};
use clap::Parser;
use mbcf_user::{Handle, Task};

const NAME: &str = "examples/work-queue";
const LIMIT: u32 = 1_000_000;
const BATCH: u32 = 10_000;

/// Counts the primes below a million.
#[derive(Parser)]
enum Role {
    /// Hand out the work, and print the total.
    Boss {
        /// How many workers will come.
        #[arg(value_parser = clap::value_parser!(u32).range(1..))]
        workers: u32,
    },
    /// Ask the boss for work until there is none.
    Worker,
}

fn main() -> Result<()> {
    match Role::parse() {
        Role::Boss { workers } => boss(&Task::attach()?, workers),
        Role::Worker => worker(&Task::attach()?),
    }
}

/// A report is the worker's FIFO and the count for its last batch. The answer is the start of its
/// next batch, or an empty record if there is none.
fn boss(task: &Task, mut workers: u32) -> Result<()> {
    let mut reports = task.fifo(4096)?;
    task.directory().publish(NAME, reports.handle())?;

    let (mut batches, mut total) = ((0..LIMIT).step_by(BATCH as usize), 0);
    while workers > 0 {
        let report = reports.recv()?;
        let (worker, count) = Option::zip(report.array(0), report.array(Handle::BYTES))
            .context("a record is too short to be a report")?;
        total += u32::from_le_bytes(count);
        match batches.next() {
            Some(start) => task.send(Handle::from_bytes(worker), start)?,
            None => {
                task.send(Handle::from_bytes(worker), "")?;
                workers -= 1;
            }
        }
    }
    println!("{total} primes below {LIMIT}");
    Ok(())
}

fn worker(task: &Task) -> Result<()> {
    let boss = task.directory().wait_for(NAME, Duration::from_secs(60));
    let boss = boss.context("found no boss; start one with `work-queue boss WORKERS`")?;
    let (mut orders, mut count) = (task.fifo(64)?, 0_u32);
    loop {
        let report = [&orders.handle().to_bytes()[..], &count.to_le_bytes()].concat();
        task.send(boss, report)?;
        let Some(start) = orders.recv()?.array(0).map(u32::from_le_bytes) else {
            return Ok(());
        };
        count = (start..start + BATCH).filter(is_prime).count() as u32;
    }
}

fn is_prime(number: &u32) -> bool {
    *number >= 2 && (2..=number.isqrt()).all(|divisor| !number.is_multiple_of(divisor))
}
