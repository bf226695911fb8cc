"""Waiting for the native half: on this thread, or under asyncio."""

from __future__ import annotations

import asyncio
import contextlib
import select
from collections.abc import Callable
from typing import Any, TypeVar

from . import _native

T = TypeVar("T")

# Another thread's event loop may take a task's wake-up, so each also looks this often, in seconds:
# too seldom for an idle loop to cost anything, and about the least delay that a person notices.
_LOOK_ANYWAY = 0.2


def finish(call: _native.Call[T]) -> T:
    """Waits for a call's thread. Ctrl-C ends the wait, and not the call."""
    poller = select.poll()
    poller.register(call, select.POLLIN)
    poller.poll()
    return call.result()


async def finish_async(call: _native.Call[T]) -> T:
    loop, ended = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(call.fileno(), ended.set)
    try:
        await ended.wait()
    finally:
        loop.remove_reader(call.fileno())
    return call.result()


class Dispatcher:
    """Polls for all the coroutines of one event loop that wait for one task.

    The task has one descriptor. Arming it takes the wake-up, so all must be polled after that.
    """

    def __init__(self, task: _native.Task, loop: asyncio.AbstractEventLoop) -> None:
        self.task, self.loop = task, loop
        self.waiting: dict[asyncio.Future[Any], Callable[[], Any]] = {}
        self._next_turn: asyncio.Handle | None = None

    async def until(self, poll: Callable[[], T | None]) -> T:
        """Waits until `poll` gives something."""
        future: asyncio.Future[T] = self.loop.create_future()
        if not self.waiting:
            self.loop.add_reader(self.task.fileno(), self._turn)
        self.waiting[future] = poll
        self._schedule(self.loop.call_soon(self._turn))
        try:
            return await future
        finally:
            del self.waiting[future]
            if not self.waiting:
                self.loop.remove_reader(self.task.fileno())
                self._schedule(None)

    def _schedule(self, turn: asyncio.Handle | None) -> None:
        if self._next_turn is not None:
            self._next_turn.cancel()
        self._next_turn = turn

    def _turn(self) -> None:
        self._schedule(self.loop.call_later(_LOOK_ANYWAY, self._turn))
        # If the task has ended, each poll raises that.
        with contextlib.suppress(_native.Error):
            self.task.arm()
        for future, poll in self.waiting.items():
            try:
                if not future.done() and (found := poll()) is not None:
                    future.set_result(found)
            except (_native.Error, ValueError) as error:
                future.set_exception(error)
