//! The daemon's description of its node.

use serde_json::{Map, Value, json};

use crate::client::Role;
use crate::daemon::Daemon;

impl Daemon {
    pub(crate) fn report(&self) -> Value {
        let engine = &self.driver.engine;
        let mut counters: Map<_, _> = engine
            .counters()
            .named()
            .into_iter()
            .map(|(name, count)| (name, count.into()))
            .collect();
        counters.insert(
            "send_errors".into(),
            self.driver.link().send_errors().into(),
        );
        let nodes = engine
            .nodes()
            .map(|(node, address)| json!({ "node": node.0, "address": address.to_string() }));
        let peers = engine.peers().map(|peer| {
            json!({
                "node": peer.endpoint.node.0,
                "lane": peer.endpoint.holder.lane().0,
                "address": peer.address.to_string(),
                "frame_size": peer.frame_size,
                "window": peer.window,
                "round_trip_us": peer.round_trip.map(|time| time.0 as f64 / 1e3),
            })
        });
        let tasks = self.clients.iter().filter_map(|client| {
            let task = match &client.role {
                Role::Task(attachment) => attachment.task,
                Role::Lane(task) => *task,
                Role::Visitor | Role::AwaitingLane(_) => return None,
            };
            let who = &client.credentials;
            Some(json!({ "task": task.0, "lane": task.lane().0, "pid": who.pid, "uid": who.uid }))
        });
        json!({
            "node": self.welcome.node,
            "counters": counters,
            "nodes": nodes.collect::<Value>(),
            "peers": peers.collect::<Value>(),
            "tasks": tasks.collect::<Value>(),
        })
    }
}
