//! The thread that serves an [`AsyncEndpoint`](super::AsyncEndpoint).

use std::sync::{Arc, mpsc};

use futures_channel::mpsc::UnboundedSender;
use futures_channel::oneshot;
use mbcf_user::raw::spawn;
use mbcf_user::{Error, Handle, Result, Task};

use super::calls::{Calls, Outgoing};
use crate::endpoint_state::EndpointState;
use crate::handler::Handler;
use crate::queue::Queue;
use crate::wire::HandlerId;
use crate::{Request, Responder};

pub(super) enum Command {
    Call(Outgoing),
    /// The future of some call has been dropped.
    Sweep,
    Register(HandlerId, UnboundedSender<(Vec<u8>, Responder)>),
    Unregister(HandlerId),
    /// The sender is dropped once the endpoint has closed.
    Close(Option<oneshot::Sender<()>>),
}

/// Starts the thread, and returns the endpoint's address.
pub(super) fn start(task: &Task, commands: Arc<Queue<Command>>) -> Result<Handle> {
    let (task, (sender, opened)) = (task.clone(), mpsc::channel());
    spawn("mbcf-endpoint", move || {
        // The state is not `Send`, as it can hold a program's handlers.
        let mut state = match EndpointState::open(&task) {
            Ok(state) => state,
            Err(error) => return drop(sender.send(Err(error))),
        };
        _ = sender.send(Ok(state.mailbox.address()));
        // If the task fails, each future asks it why.
        let closer = serve(&task, &mut state, &commands);
        commands.close();
        drop((state, task));
        drop(closer);
    })?;
    opened.recv().unwrap_or(Err(Error::Closed))
}

fn serve(
    task: &Task,
    state: &mut EndpointState,
    commands: &Queue<Command>,
) -> Result<Option<oneshot::Sender<()>>> {
    let mut calls = Calls::default();
    loop {
        let left = state.mailbox.run_timers()?;
        task.flush()?;
        task.wait_at_most(left, || commands.has_any() || state.has_news())?;
        let mut must_sweep = false;
        for command in commands.take() {
            match command {
                Command::Call(call) => calls.push(call),
                Command::Sweep => must_sweep = true,
                Command::Register(id, requests) => {
                    state.server.handlers.insert(id, forward_to(requests));
                }
                Command::Unregister(id) => _ = state.server.handlers.remove(&id),
                Command::Close(closer) => return Ok(closer),
            }
        }
        if must_sweep {
            calls.sweep(state);
        }
        state.work()?;
        calls.advance(state);
    }
}

fn forward_to(requests: UnboundedSender<(Vec<u8>, Responder)>) -> Handler {
    Handler::Deferred(Box::new(move |request: Request<'_>, responder| {
        if let Err(refused) = requests.unbounded_send((request.to_vec(), responder)) {
            refused.into_inner().1.turn_away();
        }
    }))
}
