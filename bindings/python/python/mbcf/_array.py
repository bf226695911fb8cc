"""Another task's memory, indexed like a NumPy array."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from ._native import Handle, Operation

if TYPE_CHECKING:
    from ._task import Task

Shape = int | Sequence[int]
Runs = list[tuple[int, int]]


def plain_dtype(dtype: DTypeLike) -> np.dtype[Any]:
    """Refuses a type that holds pointers: a peer's bytes there would crash the interpreter."""
    checked = np.dtype(dtype)
    if checked.hasobject or checked.itemsize == 0:
        raise TypeError(f"{checked} is not plain data of a fixed size; use numbers, or pickle it")
    return checked


def dimensions(shape: Shape) -> tuple[int, ...]:
    return tuple(map(operator.index, shape if isinstance(shape, Sequence) else [shape]))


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
        shape, runs = self._select(index)
        if shape != ():
            raise IndexError(f"{index} is not one element of an array of shape {self.shape}")
        return self.handle.at(runs[0][0])

    def fetch_add(self, index: int | tuple[int, ...], amount: int) -> int:
        """Adds to one 64-bit integer atomically, and returns its old value."""
        if self.dtype not in (np.int64, np.uint64):
            raise TypeError(f"fetch_add needs int64 or uint64, and not {self.dtype}")
        return int(np.uint64(self.task.fetch_add(self.at(index), amount)).view(self.dtype))

    def _read(self, index: Any) -> tuple[NDArray[Any], Operation]:
        shape, runs = self._select(index)
        values = np.empty(shape, self.dtype)
        return values, self.task._native.read(self.handle, _flat(values), runs)

    def _write(self, index: Any, values: ArrayLike) -> Operation:
        shape, runs = self._select(index)
        dense = np.asarray(values, self.dtype, order="C")
        if dense.shape != shape:
            given, dense = dense, np.empty(shape, self.dtype)
            dense[...] = given
        return self.task._native.write(self.handle, _flat(dense), runs)

    def _select(self, index: Any) -> tuple[tuple[int, ...], Runs]:
        """The shape of what an index selects, and where its bytes lie, in order."""
        return self._select_run(index) or self._select_any(index)

    def _select_run(self, index: Any) -> tuple[tuple[int, ...], Runs] | None:
        """For integers and then at most one slice with no step, which are one run of any size."""
        parts = index if type(index) is tuple else (index,)
        if parts and parts[-1] is ...:
            parts = parts[:-1]
        first, shape = 0, self.shape
        for place, part in enumerate(parts, 1):
            if not shape:
                return None
            row = math.prod(shape[1:])
            is_integer = type(part) is int or isinstance(part, np.integer)
            if is_integer and -shape[0] <= int(part) < shape[0]:
                first, shape = first + int(part) % shape[0] * row, shape[1:]
            elif type(part) is slice and part.step is None and place == len(parts):
                rows = range(shape[0])[part]
                first, shape = first + rows.start * row, (len(rows), *shape[1:])
            else:
                return None
        return shape, [(first * self.dtype.itemsize, math.prod(shape) * self.dtype.itemsize)]

    def _select_any(self, index: Any) -> tuple[tuple[int, ...], Runs]:
        """Has NumPy apply the index to the elements' numbers, which are never all in memory."""
        numbers = np.array(np.broadcast_to(np.int64(0), self.shape)[index], order="C")
        for length, axis in zip(self.shape, np.indices(self.shape, sparse=True), strict=True):
            numbers *= length
            numbers += np.broadcast_to(axis, self.shape)[index]
        flat, size = numbers.reshape(-1), self.dtype.itemsize
        starts = np.flatnonzero(np.diff(flat, prepend=-2) != 1)
        lengths = np.diff(starts, append=flat.size) * size
        runs = zip((flat[starts] * size).tolist(), lengths.tolist(), strict=True)
        return numbers.shape, list(runs)


def _flat(dense: NDArray[Any]) -> memoryview:
    return dense.reshape(-1).view(np.uint8).data
