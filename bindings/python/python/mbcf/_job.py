"""One program, started as several ranks."""

from __future__ import annotations

from typing import Self

from . import _native
from ._native import Error, Handle
from ._task import Task
from ._waiting import finish, finish_async


class Job:
    """The ranks that `mbcfctl run`, `mpirun` or `srun` has started, or else a job of one."""

    def __init__(self, native: _native.Job) -> None:
        """Use `Job.join`."""
        self._native = native
        self._barrier: _native.Call[None] | None = None
        self.rank: int = native.rank
        self.size: int = native.size
        self.task = Task(native.task())

    @classmethod
    def join(cls) -> Self:
        """Attaches, and waits for the other ranks."""
        return cls(finish(_native.Job.join()))

    def at(self, rank: int, own: Handle) -> Handle:
        """The twin in another rank of our own memory. Ranks must have exported alike."""
        return self._native.at(rank, own)

    def barrier(self) -> None:
        """Waits for every rank. If the wait is interrupted, the next call goes on with it."""
        self._barrier = self._barrier or self._native.barrier()
        try:
            finish(self._barrier)
        except Error:
            self._barrier = None
            raise
        self._barrier = None

    async def barrier_async(self) -> None:
        """As `barrier`, for one coroutine at a time."""
        self._barrier = self._barrier or self._native.barrier()
        try:
            await finish_async(self._barrier)
        except Error:
            self._barrier = None
            raise
        self._barrier = None
