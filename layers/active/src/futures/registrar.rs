//! The names of an [`AsyncEndpoint`](super::AsyncEndpoint) in the directory.

use std::collections::HashMap;
use std::sync::{Mutex, mpsc};

use futures_channel::oneshot;
use mbcf_user::Task;
use mbcf_user::dir::Name;
use mbcf_user::raw::{lock, spawn};

use crate::wire::HandlerId;
use crate::{Result, Target};

pub(super) enum Change {
    Publish(Name, Target, oneshot::Sender<Result<()>>),
    Remove(HandlerId),
    /// The sender is dropped when that is done.
    RemoveAll(oneshot::Sender<()>),
}

/// Changes an endpoint's names in the directory, in the order asked. A change can wait for a dead
/// node, so a thread of its own makes them. That starts with the first.
#[derive(Default)]
pub(super) struct Registrar(Mutex<Option<mpsc::Sender<Change>>>);

impl Registrar {
    pub fn start(&self, task: &Task) -> mbcf_user::Result<()> {
        let mut slot = lock(&self.0);
        if slot.is_none() {
            let (task, (sender, changes)) = (task.clone(), mpsc::channel());
            spawn("mbcf-names", move || apply(&task, changes))?;
            *slot = Some(sender);
        }
        Ok(())
    }

    pub fn send(&self, change: Change) {
        if let Some(sender) = &*lock(&self.0) {
            _ = sender.send(change);
        }
    }

    pub async fn remove_all(&self) {
        let (sender, done) = oneshot::channel();
        self.send(Change::RemoveAll(sender));
        _ = done.await;
    }
}

fn apply(task: &Task, changes: mpsc::Receiver<Change>) {
    let mut names = HashMap::new();
    // It fails only if the name has gone already.
    let remove = |name: Name| _ = task.directory().remove(name);
    for change in changes {
        match change {
            Change::Publish(name, target, answer) => {
                let published = target.publish(task, name);
                _ = answer.send(published.map(|name| _ = names.insert(target.handler, name)));
            }
            Change::Remove(handler) => names.remove(&handler).into_iter().for_each(remove),
            Change::RemoveAll(_done) => names.drain().for_each(|(_, name)| remove(name)),
        }
    }
}
