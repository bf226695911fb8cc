//! The thread for work that can take the kernel milliseconds: rewiring lanes, unmapping memory
//! and reading files.

use std::io;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::Arc;

use mbcf_engine::seal::Keyring;
use mbcf_os::channel::{Receiver, Sender, channel};
use mbcf_os::link::{Hub, LaneLink, Settings};
use mbcf_os::poll;
use mbcf_proto::Lane;
use mbcf_shm::Block;

use crate::client::ClientId;
use crate::quota::Lease;
use crate::secret;
use crate::text::FileError;

pub(crate) enum Job {
    OpenLane(ClientId),
    CloseLane(Lane),
    Unmap(Block),
    ReadSecrets(PathBuf),
}

pub(crate) enum News {
    /// `Ok(None)` if every lane is taken.
    Lane(ClientId, io::Result<Option<LaneLink>>),
    LinkChanged(Settings),
    Secrets(Result<Box<Keyring>, FileError>),
}

pub(crate) struct Worker {
    jobs: Arc<Sender<Job>>,
    pub news: Receiver<News>,
}

impl Worker {
    pub fn start(hub: Hub) -> io::Result<Self> {
        let ((jobs, its_jobs), (its_news, news)) = (channel()?, channel()?);
        let thread = std::thread::Builder::new().name("mbcfd-worker".into());
        thread.spawn(move || work(hub, &its_jobs, &its_news))?;
        let jobs = Arc::new(jobs);
        Ok(Self { jobs, news })
    }

    pub fn ask(&self, job: Job) {
        self.jobs.send(job);
    }

    /// The same memory, to be unmapped by the thread when it is no longer used. Until then it
    /// holds the `leases`.
    pub fn adopt<const N: usize>(&self, block: Block, leases: [Lease; N]) -> Block {
        let jobs = self.jobs.clone();
        block.on_release(move |block| {
            drop(leases);
            jobs.send(Job::Unmap(block));
        })
    }
}

fn work(mut hub: Hub, jobs: &Receiver<Job>, news: &Sender<News>) {
    loop {
        let descriptors: Vec<_> = [jobs.as_fd()].into_iter().chain(hub.watcher()).collect();
        let interfaces_changed = poll::wait(&descriptors, None) & 0b10 != 0;
        if interfaces_changed && let Some(settings) = hub.refresh() {
            news.send(News::LinkChanged(settings));
        }
        for job in jobs.take_all() {
            match job {
                Job::OpenLane(client) => news.send(News::Lane(client, hub.open_lane())),
                Job::CloseLane(lane) => hub.close_lane(lane.0),
                Job::Unmap(block) => drop(block),
                Job::ReadSecrets(path) => {
                    news.send(News::Secrets(secret::read(&path).map(Box::new)))
                }
            }
        }
    }
}
