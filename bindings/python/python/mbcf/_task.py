"""Tasks, and the objects that each hands out."""

from __future__ import annotations

import asyncio
import math
import operator
import time
from collections.abc import Callable, Iterator
from os import PathLike
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from . import _native
from ._buffers import as_bytes, as_writable_bytes, flat_bytes, plain_dtype
from ._indexing import Shape, dimensions, select
from ._native import Handle, NotFoundError, QueueFullError
from ._waiting import Dispatcher, finish, finish_async

if TYPE_CHECKING:
    from ._buffers import Data

T = TypeVar("T")

# The first and the longest pause before a full FIFO is tried again, in seconds, as in the library.
_PAUSES = (20e-6, 4e-3)

# The longest that one thread waits for a name, so that a lookup that is given up soon ends.
_LOOKUP_SLICE = 1.0


class Region:
    """Memory that peers can reach. It stays exported as long as this or an array of it exists."""

    def __init__(self, native: _native.Region) -> None:
        self._native = native
        self.handle: Handle = native.handle

    def __len__(self) -> int:
        return self.handle.size

    def array(self, dtype: DTypeLike = np.uint8, shape: Shape = -1) -> NDArray[Any]:
        """The memory itself, as a NumPy array."""
        memory = memoryview(self._native)
        return np.frombuffer(memory, plain_dtype(dtype)).reshape(shape)


class Fifo:
    """A queue of records, to which any task with its handle can send."""

    def __init__(self, task: Task, native: _native.Fifo) -> None:
        self._task, self._native = task, native
        self.handle: Handle = native.handle

    def recv(self, timeout: float | None = None) -> bytes:
        """Takes the oldest record, or raises TimeoutError after `timeout` seconds."""
        return self._native.wait(timeout)

    async def recv_async(self) -> bytes:
        """As `recv`. If it is cancelled, no record is lost."""
        while (record := self._native.poll()) is None:
            await self._task._until(lambda: self._native.has_record() or None)
        return record


class RemoteArray:
    """An array in C order in another task. `Task.remote` makes one.

    Any index of NumPy's works. Getting reads those elements and returns a local copy, and setting
    writes those and no others. Neither is atomic, and so neither is `a[i] += 1`: use `fetch_add`.
    """

    def __init__(self, task: Task, handle: Handle, dtype: DTypeLike, shape: Shape) -> None:
        self.task, self.handle, self.dtype = task, handle, plain_dtype(dtype)
        room = handle.size // self.dtype.itemsize
        wanted = dimensions(shape)
        count = room if -1 in wanted else math.prod(wanted)
        if count > room:
            raise ValueError(f"the handle has room for {room} elements, and not for shape {shape}")
        self.shape: tuple[int, ...] = np.broadcast_to(0, count).reshape(wanted).shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<RemoteArray of {self.dtype}{list(self.shape)} on node {self.handle.node}>"

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        if copy is False:
            raise ValueError("a remote array can only be copied")
        return np.asarray(self[...], dtype)

    def __getitem__(self, index: Any) -> Any:
        values, read = self._read(index)
        read.wait(self.task.timeout)
        return values[()]

    async def get_async(self, index: Any = ...) -> Any:
        """`self[index]`. `numpy.s_[1:3]` makes a slice."""
        values, read = self._read(index)
        await self.task._finish(read)
        return values[()]

    def __setitem__(self, index: Any, values: ArrayLike) -> None:
        self._write(index, values).wait(self.task.timeout)

    async def set_async(self, index: Any, values: ArrayLike) -> None:
        """`self[index] = values`."""
        await self.task._finish(self._write(index, values))

    def at(self, index: int | tuple[int, ...]) -> Handle:
        """The handle of one element, for the task's atomics."""
        shape, runs = select(self.shape, self.dtype.itemsize, index)
        if shape != ():
            raise IndexError(f"{index} is not one element of an array of shape {self.shape}")
        return self.handle.at(runs[0][0])

    def fetch_add(self, index: int | tuple[int, ...], amount: int) -> int:
        """Adds to one 64-bit integer atomically, and returns its old value."""
        if self.dtype not in (np.int64, np.uint64):
            raise TypeError(f"fetch_add needs int64 or uint64, and not {self.dtype}")
        return int(np.uint64(self.task.fetch_add(self.at(index), amount)).view(self.dtype))

    def _read(self, index: Any) -> tuple[NDArray[Any], _native.Operation]:
        shape, runs = select(self.shape, self.dtype.itemsize, index)
        values = np.empty(shape, self.dtype)
        return values, self.task._native.read(self.handle, flat_bytes(values), runs)

    def _write(self, index: Any, values: ArrayLike) -> _native.Operation:
        shape, runs = select(self.shape, self.dtype.itemsize, index)
        dense = np.asarray(values, self.dtype, order="C")
        if dense.shape != shape:
            given, dense = dense, np.empty(shape, self.dtype)
            dense[...] = given
        return self.task._native.write(self.handle, flat_bytes(dense), runs)


class Task:
    """A member of the cluster. Any thread may use it, but a forked child must attach its own.

    Each call returns once it has taken effect. One that is interrupted, cancelled or timed out may
    still take effect at its target, but no longer touches the caller's buffer.
    """

    def __init__(self, native: _native.Task) -> None:
        """Use `Task.attach`, or `Job.join().task`."""
        self._native = native
        self._dispatchers: dict[asyncio.AbstractEventLoop, Dispatcher] = {}
        self.node: int = native.node
        self.is_direct: bool = native.is_direct
        self.timeout: float | None = None
        """The seconds after which a blocking operation raises TimeoutError."""

    @classmethod
    def attach(cls, socket: str | PathLike[str] | None = None, direct: bool | None = None) -> Self:
        """Attaches to the node's daemon. The defaults come from MBCF_SOCKET and MBCF_DIRECT."""
        return cls(finish(_native.Task.attach(socket, direct)))

    def close(self) -> None:
        """Detaches. Peers can no longer reach its memory, but arrays of that stay valid."""
        finish(self._native.close())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def export(self, size: int) -> Region:
        """Exports `size` zeroed bytes."""
        return Region(self._native.export(size))

    def zeros(self, shape: Shape, dtype: DTypeLike = np.float64) -> tuple[NDArray[Any], Handle]:
        """Exports a new array, and returns it with its handle."""
        count = math.prod(dimensions(shape))
        region = self.export(count * plain_dtype(dtype).itemsize)
        return region.array(dtype, shape), region.handle

    def remote(
        self, handle: Handle, dtype: DTypeLike = np.float64, shape: Shape = -1
    ) -> RemoteArray:
        """Another task's memory as an array."""
        return RemoteArray(self, handle, dtype, shape)

    def fifo(self, capacity: int = 1 << 20) -> Fifo:
        """Exports a FIFO of `capacity` bytes. Each record takes up to 19 more than its length."""
        return Fifo(self, self._native.fifo(capacity))

    def read(self, source: Handle, size: int) -> bytearray:
        """Returns `size` bytes."""
        into = bytearray(size)
        self._native.read(source, memoryview(into), None).wait(self.timeout)
        return into

    async def read_async(self, source: Handle, size: int) -> bytearray:
        into = bytearray(size)
        await self.read_into_async(source, into)
        return into

    def read_into(self, source: Handle, into: Data) -> None:
        """Fills a buffer or an array."""
        view, copy_back = as_writable_bytes(into)
        self._native.read(source, view, None).wait(self.timeout)
        copy_back()

    async def read_into_async(self, source: Handle, into: Data) -> None:
        view, copy_back = as_writable_bytes(into)
        await self._finish(self._native.read(source, view, None))
        copy_back()

    def write(self, to: Handle, data: Data) -> None:
        """Writes the bytes of a buffer or an array."""
        self._native.write(to, as_bytes(data), None).wait(self.timeout)

    async def write_async(self, to: Handle, data: Data) -> None:
        await self._finish(self._native.write(to, as_bytes(data), None))

    def fetch_add(self, at: Handle, amount: int) -> int:
        """Adds to a 64-bit word, wrapping, and returns its old value without a sign."""
        return self._native.fetch_add(at, _word(amount)).wait(self.timeout)

    async def fetch_add_async(self, at: Handle, amount: int) -> int:
        return await self._finish(self._native.fetch_add(at, _word(amount)))

    def swap(self, at: Handle, new: int) -> int:
        """Replaces a 64-bit word, and returns its old value."""
        return self._native.swap(at, _word(new)).wait(self.timeout)

    async def swap_async(self, at: Handle, new: int) -> int:
        return await self._finish(self._native.swap(at, _word(new)))

    def compare_swap(self, at: Handle, expected: int, new: int) -> int:
        """Replaces a 64-bit word if it is `expected`, and returns its old value either way."""
        return self._native.compare_swap(at, _word(expected), _word(new)).wait(self.timeout)

    async def compare_swap_async(self, at: Handle, expected: int, new: int) -> int:
        return await self._finish(self._native.compare_swap(at, _word(expected), _word(new)))

    def send(self, fifo: Handle, record: Data) -> None:
        """Appends up to 64 KiB to a FIFO. It waits for room, or raises QueueFullError in time."""
        data, deadline = bytes(as_bytes(record)), _deadline(self.timeout)
        for pause in _pauses():
            try:
                self._native.send(fifo, data).wait(self.timeout)
                return
            except QueueFullError:
                if time.monotonic() >= deadline:
                    raise
            time.sleep(pause)

    async def send_async(self, fifo: Handle, record: Data) -> None:
        data = bytes(as_bytes(record))
        for pause in _pauses():
            try:
                await self._finish(self._native.send(fifo, data))
                return
            except QueueFullError:
                await asyncio.sleep(pause)

    def publish(self, name: str, handle: Handle) -> None:
        """Enters a handle in the cluster's directory, until this task ends."""
        finish(self._native.publish(name, handle))

    async def publish_async(self, name: str, handle: Handle) -> None:
        await finish_async(self._native.publish(name, handle))

    def unpublish(self, name: str) -> None:
        finish(self._native.unpublish(name))

    async def unpublish_async(self, name: str) -> None:
        await finish_async(self._native.unpublish(name))

    def lookup(self, name: str, timeout: float | None = 0) -> Handle:
        """The handle under a name. It waits `timeout` seconds, and then raises NotFoundError."""
        deadline = _deadline(timeout)
        while True:
            try:
                return finish(self._look_once(name, deadline))
            except NotFoundError:
                if time.monotonic() >= deadline:
                    raise

    async def lookup_async(self, name: str, timeout: float | None = 0) -> Handle:
        deadline = _deadline(timeout)
        while True:
            try:
                return await finish_async(self._look_once(name, deadline))
            except NotFoundError:
                if time.monotonic() >= deadline:
                    raise

    def _look_once(self, name: str, deadline: float) -> _native.Call[Handle]:
        return self._native.lookup(name, min(deadline - time.monotonic(), _LOOKUP_SLICE))

    async def _finish(self, operation: _native.Operation) -> int:
        try:
            # The first poll sends it, so operations leave in the order in which they are awaited.
            outcome = operation.poll()
            return await self._until(operation.poll) if outcome is None else outcome
        finally:
            operation.cancel()

    async def _until(self, poll: Callable[[], T | None]) -> T:
        loop = asyncio.get_running_loop()
        dispatcher = self._dispatchers.setdefault(loop, Dispatcher(self._native, loop))
        try:
            return await dispatcher.until(poll)
        finally:
            if not dispatcher.waiting:
                self._dispatchers.pop(loop, None)


def _deadline(timeout: float | None) -> float:
    return math.inf if timeout is None else time.monotonic() + timeout


def _pauses() -> Iterator[float]:
    pause, longest = _PAUSES
    while True:
        yield pause
        pause = min(2 * pause, longest)


def _word(number: int) -> int:
    number = operator.index(number)
    if not -(1 << 63) <= number < 1 << 64:
        raise OverflowError(f"{number} does not fit in 64 bits")
    return number % (1 << 64)
