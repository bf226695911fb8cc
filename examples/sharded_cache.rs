//! A cache in shards, each kept on two servers, that loses nothing when a server dies.
//!
//! ```text
//! mbcfctl lab
//! mbcfctl on 1 sharded-cache server &
//! mbcfctl on 2 sharded-cache server &
//! mbcfctl on 3 sharded-cache server &
//! sharded-cache client
//! ```
//!
//! The client stores some values, has one server exit without a word, and reads them all back.
//!
//! Servers and clients share a replicated *roster*, from which a server goes when it dies. A key
//! belongs to the two servers that score highest for it, so a death moves only that server's keys,
//! each to the one that has its copy. Each process runs on one tokio thread.

use std::collections::{BTreeMap, HashMap};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::atomic::Ordering::Release;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use mbcf_active::{AsyncEndpoint, Responder};
use mbcf_group::{Departure, Founding, Member, Object, Replicated};
use mbcf_user::{Handle, PBox, Task};
use serde::{Deserialize, Serialize};

const SERVERS: usize = 3;
const KEYS: u64 = 300;
const MINUTE: Duration = Duration::from_secs(60);

#[derive(Clone, Serialize, Deserialize)]
struct Server {
    /// The name that it listens under.
    name: String,
    /// A word of its memory that counts its entries, for anyone to read without asking it.
    entries: Handle,
}

#[derive(Default, Serialize, Deserialize)]
struct Roster(BTreeMap<Member, Server>);

impl Object for Roster {
    /// The server that enrols.
    type Op = Server;
    type Output = ();

    fn apply(&mut self, server: Server, by: Member) {
        self.0.insert(by, server);
    }

    fn departed(&mut self, member: Member, _: Departure) {
        self.0.remove(&member);
    }
}

impl Roster {
    /// The servers from the one that owns `key` on, by rendezvous hashing.
    fn ranked(&self, key: &str) -> Vec<(Member, Server)> {
        let mut servers = Vec::from_iter(self.0.clone());
        servers.sort_by_cached_key(|(member, _)| {
            let mut hasher = DefaultHasher::new();
            (key, member).hash(&mut hasher);
            hasher.finish()
        });
        servers
    }
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "do")]
enum Request {
    Get {
        key: String,
    },
    /// To the key's owner, which passes it on as a `Copy`.
    Put {
        key: String,
        value: u64,
    },
    Copy {
        key: String,
        value: u64,
    },
    Exit,
}

/// What servers and clients both have.
struct Node {
    task: Task,
    endpoint: AsyncEndpoint,
    roster: Replicated<Roster>,
    targets: Mutex<HashMap<Member, mbcf_active::Target>>,
}

impl Node {
    async fn join(founding: Founding) -> Result<Arc<Self>> {
        let task = Task::attach()?;
        let roster = Replicated::join_async(&task, "cache", Roster::default(), founding, MINUTE);
        Ok(Arc::new(Self {
            roster: roster.await?,
            endpoint: AsyncEndpoint::open(&task)?,
            task,
            targets: Mutex::default(),
        }))
    }

    /// Asks the server of that `rank` for `key`. If it has died, asks the one that takes its place.
    async fn ask(&self, key: &str, rank: usize, request: &Request) -> Result<Option<u64>> {
        loop {
            let ranked = self.roster.read(|roster| roster.ranked(key))?;
            let (member, server) = ranked.get(rank).context("too few servers are left")?;
            match self.call(*member, server, request).await {
                Ok(reply) => return Ok(serde_json::from_slice(&reply)?),
                Err(error) => self.await_departure(*member).await.context(error)?,
            }
        }
    }

    async fn call(&self, member: Member, server: &Server, request: &Request) -> Result<Vec<u8>> {
        let known = self.targets.lock().unwrap().get(&member).copied();
        let target = match known {
            Some(target) => target,
            // A server listens before it enrols, so there is nothing to wait for.
            None => self.endpoint.find(&server.name, Duration::ZERO).await?,
        };
        self.targets.lock().unwrap().insert(member, target);
        Ok(self
            .endpoint
            .call(target, serde_json::to_vec(request)?)
            .await?)
    }

    async fn await_departure(&self, member: Member) -> Result<()> {
        let has_gone = |roster: &Roster| (!roster.0.contains_key(&member)).then_some(());
        Ok(tokio::time::timeout(MINUTE, self.roster.wait_until_async(has_gone)).await??)
    }
}

async fn serve() -> Result<()> {
    let node = Node::join(Founding::UnlessCutOff).await?;
    let (name, count) = (format!("cache/{}", node.roster.me()), node.task.export(8)?);
    let mut listener = node.endpoint.listen(&name).await?;
    let entries = count.handle();
    node.roster.apply_async(Server { name, entries }).await?;

    let mut cache = HashMap::new();
    let store = |cache: &mut HashMap<String, u64>, key, value| {
        let old = cache.insert(key, value);
        count.atomic_u64(0).store(cache.len() as u64, Release);
        old
    };
    loop {
        let (request, responder) = listener.accept().await?;
        match serde_json::from_slice(&request) {
            Ok(Request::Get { key }) => reply(responder, Ok(cache.get(&key).copied())),
            Ok(Request::Copy { key, value }) => reply(responder, Ok(store(&mut cache, key, value))),
            Ok(Request::Put { key, value }) => {
                store(&mut cache, key.clone(), value);
                // The reply waits for the copy, and this loop does not.
                let (node, copy) = (
                    node.clone(),
                    Request::Copy {
                        key: key.clone(),
                        value,
                    },
                );
                tokio::spawn(async move { reply(responder, node.ask(&key, 1, &copy).await) });
            }
            Ok(Request::Exit) => std::process::exit(1),
            Err(error) => responder.refuse(error),
        }
    }
}

fn reply(responder: Responder, outcome: Result<Option<u64>>) {
    match outcome.and_then(|value| Ok(serde_json::to_vec(&value)?)) {
        Ok(bytes) => responder.reply(bytes),
        Err(error) => responder.refuse(error),
    }
}

/// Makes a request about each key, all at once, and returns the values in order.
async fn for_each_key(
    node: &Arc<Node>,
    request: fn(String, u64) -> Request,
) -> Result<Vec<Option<u64>>> {
    let ask = |number| {
        let (node, key) = (node.clone(), format!("square of {number}"));
        tokio::spawn(async move {
            node.ask(&key, 0, &request(key.clone(), number * number))
                .await
        })
    };
    let mut values = Vec::new();
    for asked in Vec::from_iter((0..KEYS).map(ask)) {
        values.push(asked.await??);
    }
    Ok(values)
}

async fn use_cache() -> Result<()> {
    let node = Node::join(Founding::Never).await?;
    let all = |roster: &Roster| (roster.0.len() >= SERVERS).then(|| roster.ranked(""));
    let servers = node.roster.wait_until_async(all).await?;

    for_each_key(&node, |key, value| Request::Put { key, value }).await?;
    let mut entries = 0;
    for (_, server) in &servers {
        entries += node
            .task
            .call_async(&PBox::fetch_add(server.entries, 0_u64))
            .await?
            .value();
    }
    println!(
        "{KEYS} values are in {entries} entries on {} servers",
        servers.len()
    );

    let (victim, server) = &servers[0];
    ensure!(
        node.call(*victim, server, &Request::Exit).await.is_err(),
        "a server outlived its end"
    );
    let values = for_each_key(&node, |key, _| Request::Get { key }).await?;
    let right = (0..KEYS)
        .zip(values)
        .filter(|(n, value)| *value == Some(n * n))
        .count();
    node.await_departure(*victim).await?;
    println!(
        "{right} are right on the {} that are left",
        node.roster.read(|it| it.0.len())?
    );
    Ok(())
}

fn main() -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .build()?;
    match std::env::args().nth(1).as_deref() {
        Some("server") => runtime.block_on(serve()),
        Some("client") => runtime.block_on(use_cache()),
        _ => bail!("usage: sharded-cache server | client"),
    }
}
