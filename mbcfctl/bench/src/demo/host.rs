//! The task whose memory the demo works on. Only FIFOs and signals run any of its code.

use anyhow::{Context, Result};
use mbcf_user::{Call, Handle, PBox, SignalSpec, Task};
use serde::{Deserialize, Serialize};

/// The bytes of the longest step: enough to go on a stream.
pub const LARGE: usize = 1 << 20;

/// What a host offers.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Offer {
    /// Starts with a [`greeting`].
    pub memory: Handle,
    /// Takes a FIFO's handle and some text, and sends the text there in capitals.
    pub fifo: Handle,
    pub stream: Handle,
    /// A signal that takes an [`order`], and stores the number's square at the handle.
    pub square: Handle,
    /// A signal that takes an [`order`], and adds 1 at the handle that number of times.
    pub count: Handle,
}

/// A page. The guest has only one short record under way.
const QUEUE: usize = 4096;

pub fn greeting(node: impl std::fmt::Display) -> String {
    format!("I live on node {node}")
}

/// The data of a signal.
pub fn order(number: u32, at: Handle) -> Vec<u8> {
    [&number.to_le_bytes()[..], &at.to_bytes()].concat()
}

pub fn run(task: &Task) -> Result<()> {
    let memory = task.export(2 * LARGE)?;
    memory.write(0, greeting(task.node()).as_bytes());
    let (mut fifo, stream) = (task.fifo(QUEUE)?, task.stream(QUEUE)?);

    let orders = task.export(256)?;
    let square =
        obeying(|task, number, at| task.post(&PBox::write(at, number.wrapping_mul(number))));
    let count =
        obeying(|task, times, at| (0..times).try_for_each(|_| task.fetch_add(at, 1).map(drop)));
    let square = task.signal(square.store_in(orders.slice(..128)))?;
    let count = task.signal(count.store_in(orders.slice(128..)))?;

    let offer = Offer {
        memory: memory.handle(),
        fifo: fifo.handle(),
        stream: stream.handle(),
        square: square.handle(),
        count: count.handle(),
    };
    println!("{}", serde_json::to_string(&offer)?);
    loop {
        let record = fifo.recv()?.to_vec();
        let (sender, text) = record
            .split_first_chunk()
            .context("a record is too short")?;
        task.post(&PBox::fifo(
            Handle::from_bytes(*sender),
            text.to_ascii_uppercase(),
        ))?;
    }
}

/// A signal whose handler carries out an [`order`]. If it fails, so does the guest's check.
fn obeying(work: fn(&Task, u32, Handle) -> mbcf_user::Result<()>) -> SignalSpec {
    SignalSpec::program(move |call: &Call<'_>| {
        if let Some(at) = call.data().unwrap_or_default().last_chunk() {
            _ = work(call.task(), call.arg(), Handle::from_bytes(*at));
        }
    })
}
