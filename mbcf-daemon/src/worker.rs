//! The thread for work that can take the kernel milliseconds: rewiring lanes, unmapping memory
//! and reading files.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, TryRecvError, channel};

use mbcf_engine::seal::Keyring;
use mbcf_os::bell::Bell;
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

/// The sending end of a channel whose other end sleeps in `poll`.
struct Post<T>(Sender<T>, Arc<Bell>);

impl<T> Post<T> {
    fn send(&self, message: T) {
        if self.0.send(message).is_ok() {
            self.1.ring();
        }
    }
}

/// Its descriptor is readable when there is [`Worker::news`].
pub(crate) struct Worker {
    jobs: Arc<Post<Job>>,
    news: Receiver<News>,
    bell: Arc<Bell>,
}

impl Worker {
    pub fn start(hub: Hub) -> io::Result<Self> {
        let ((send_job, jobs), (send_news, news)) = (channel(), channel());
        let (job_bell, bell) = (Arc::new(Bell::new()?), Arc::new(Bell::new()?));
        let for_jobs = Post(send_job, job_bell.clone());
        let for_news = Post(send_news, bell.clone());
        let thread = std::thread::Builder::new().name("mbcfd-worker".into());
        thread.spawn(move || work(hub, &jobs, &job_bell, &for_news))?;
        Ok(Self {
            jobs: Arc::new(for_jobs),
            news,
            bell,
        })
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

    pub fn news(&self) -> Vec<News> {
        self.bell.clear();
        self.news.try_iter().collect()
    }
}

impl AsFd for Worker {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }
}

fn work(mut hub: Hub, jobs: &Receiver<Job>, bell: &Bell, news: &Post<News>) {
    loop {
        match jobs.try_recv() {
            Ok(Job::OpenLane(client)) => news.send(News::Lane(client, hub.open_lane())),
            Ok(Job::CloseLane(lane)) => hub.close_lane(lane.0),
            Ok(Job::Unmap(block)) => drop(block),
            Ok(Job::ReadSecrets(path)) => {
                news.send(News::Secrets(secret::read(&path).map(Box::new)))
            }
            Err(TryRecvError::Disconnected) => return,
            Err(TryRecvError::Empty) => {
                let descriptors: Vec<_> = [bell.as_fd()].into_iter().chain(hub.watcher()).collect();
                let interfaces_changed = poll::wait(&descriptors, None) & 0b10 != 0;
                bell.clear();
                if interfaces_changed && let Some(settings) = hub.refresh() {
                    news.send(News::LinkChanged(settings));
                }
            }
        }
    }
}
