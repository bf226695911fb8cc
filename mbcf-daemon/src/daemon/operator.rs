//! Answers `mbcfctl`: reports, and stopping, resuming and evicting a task.

use mbcf_engine::{Authority, Nanos};
use mbcf_lane::now;
use mbcf_os::memory;
use mbcf_os::socket::Credentials;
use mbcf_proto::attach::{Answer, Ask};
use mbcf_proto::{Lane, TaskId};
use serde::Serialize;

use super::control::Grant;
use crate::client::ClientId;
use crate::daemon::Daemon;
use crate::refusal::{Refusal, invalid};

impl Daemon {
    pub(crate) fn serve_operator(&mut self, id: ClientId, ask: &Ask) -> Result<Grant, Refusal> {
        let asker = self.clients.get(id).map(|it| it.credentials.clone());
        let asker = asker.ok_or_else(|| invalid("the client has gone"))?;
        match ask.what {
            Ask::REPORT => return self.as_json(&self.report(&asker)),
            Ask::SURVEY => return Ok(self.survey(Nanos(ask.addr))),
            _ => {}
        }
        let task = TaskId(ask.addr as u32);
        let holder = self.holder_for(&asker, task)?;
        let authority = match asker.uid {
            0 => Authority::Kernel,
            _ => Authority::User,
        };
        let engine = &self.driver.engine;
        match ask.what {
            Ask::INSPECT => return self.as_json(&self.describe_privately(task)),
            Ask::STOP if engine.task(task).is_public => {
                return Err(invalid(format_args!(
                    "task {task} keeps directory entries and cannot be stopped; name the other task of its process"
                )));
            }
            Ask::STOP => {
                log::info!("user {} stopped task {task}", asker.uid);
                self.set_stopped(task, authority, true);
            }
            Ask::RESUME => {
                log::info!("user {} resumed task {task}", asker.uid);
                self.set_stopped(task, Authority::User, false);
                self.set_stopped(task, authority, false);
            }
            _ => {
                log::info!("user {} evicted task {task}", asker.uid);
                self.evict(holder, task);
            }
        }
        Ok((self.welcome, Vec::new()))
    }

    /// Starts a survey, or says how the one that began at `since` is going.
    fn survey(&mut self, since: Nanos) -> Grant {
        let time = now();
        if since == Nanos(0) {
            self.lanes.survey(time);
        }
        let since = if since == Nanos(0) { time } else { since };
        let answer = Answer {
            task: self.lanes.awaited(since, time) as u32,
            len: since.0,
            ..self.welcome
        };
        (answer, Vec::new())
    }

    /// The client that holds a task, if `asker` may act on it.
    fn holder_for(&self, asker: &Credentials, task: TaskId) -> Result<ClientId, Refusal> {
        let (id, holder) = self.clients.holder(task).ok_or_else(|| {
            invalid(format_args!(
                "node {} has no task {task}; `mbcfctl tasks` lists them",
                self.welcome.node
            ))
        })?;
        let owner = holder.credentials.uid;
        if asker.uid != 0 && asker.uid != owner {
            let reason =
                format!("task {task} belongs to user {owner}; ask as that user or as root");
            return Err(Refusal(Answer::FORBIDDEN, reason));
        }
        Ok(id)
    }

    fn set_stopped(&mut self, task: TaskId, by: Authority, stopped: bool) {
        match task.lane() {
            Lane::DAEMON => self.driver.engine.set_stopped(task, by, stopped),
            lane => self.lanes.order(lane, by, stopped),
        }
    }

    fn evict(&mut self, holder: ClientId, task: TaskId) {
        for keeper in self.directory.keepers(task) {
            self.dismiss(keeper);
        }
        if task.lane() == Lane::DAEMON {
            return self.dismiss(holder);
        }
        // A lane ends when its daemon speaks unasked. Its process still has the lane's socket, so
        // the lane is nobody else's until that hangs up.
        if self.lanes.evict(task.lane()) {
            self.send_answer(holder, &[]);
        }
    }

    fn as_json(&self, value: &impl Serialize) -> Result<Grant, Refusal> {
        let text = serde_json::to_vec(value).map_err(invalid)?;
        let (block, fd) = memory::create("mbcf-report", text.len())?;
        block.span().write(text.as_slice());
        let answer = Answer {
            len: text.len() as u64,
            ..self.welcome
        };
        Ok((answer, vec![fd]))
    }
}
