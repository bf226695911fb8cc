//! The waits of a task as futures, for any executor.

use std::sync::atomic::Ordering::Acquire;

use mbcf_shm::turn::Sequel;
use mbcf_shm::wake::Events;

use crate::session::{Audience, Piece, Ticket, WakeCondition};
use crate::{Fence, PBox, Pending, Region, Reply, Result, Task};

impl Task {
    /// [`Task::call`] as a future. It takes at most 64 KiB of unexported memory.
    ///
    /// Dropping the future does not call back an operation that has left. Its reply is then lost,
    /// and a failure goes to the next fence. To keep both, use [`Task::start_async`].
    pub async fn call_async(&self, pbox: &PBox<'_>) -> Result<Reply> {
        let ticket = self
            .submit_async(Piece::whole(pbox).answered(), pbox)
            .await?;
        let mut pending = Pending::under_way(self.session.clone(), ticket, true);
        pending.wait_async().await
    }

    /// [`Task::start`] as a future, which waits only for room. It takes at most 64 KiB of
    /// unexported memory. If it is dropped, nothing has been sent.
    pub async fn start_async(&self, pbox: &PBox<'_>) -> Result<Pending> {
        let ticket = self.submit_async(Piece::whole(pbox), pbox).await?;
        Ok(self.pending(ticket, pbox))
    }

    async fn submit_async(&self, piece: Piece<'_>, pbox: &PBox<'_>) -> Result<Ticket> {
        let session = &self.session;
        session.admit(pbox)?;
        piece.check_short()?;
        let attempt = || {
            session.check_attached().ok()?;
            let ticket = session.try_submit(&piece, Audience::Later);
            if ticket.is_none() {
                session.request_ack();
            }
            ticket
        };
        let ticket = session.wait_async(WakeCondition::Events(Events::COMPLETION), attempt);
        ticket
            .await
            .inspect(|_| session.backend.flush(&session.port, Sequel::Work))
    }

    /// [`Task::fence`] as a future, for the operations sent before it is first polled. If it is
    /// dropped, the failures are kept for the next fence.
    pub async fn fence_async(&self) -> Result<()> {
        let session = &self.session;
        let before = session.lock(&session.op_table)?.issued();
        session.request_ack();
        let pass = || session.reaped().pass_fence(Fence::ALL, before);
        (session.wait_async(WakeCondition::Events(Events::COMPLETION), pass)).await?
    }

    /// [`Task::wait_until`] as a future. Take the timeout from your executor.
    pub async fn wait_until_async(&self, mut condition: impl FnMut() -> bool) -> Result<()> {
        let wake_condition =
            WakeCondition::Events(Events::WRITE | Events::QUEUE | Events::COMPLETION);
        let holds = || condition().then_some(());
        self.session.wait_async(wake_condition, holds).await
    }
}

impl Region {
    /// [`Region::wait_flag`] as a future.
    pub async fn wait_flag_async(&self, offset: usize, value: u32) -> Result<()> {
        let flag = self.atomic_u32(offset);
        let is_set = || flag.load(Acquire) == value;
        self.task().wait_until_async(is_set).await
    }
}
