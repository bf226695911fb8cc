"""Shapes, and the bytes that an index of NumPy's selects."""

import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

Shape = int | Sequence[int]
Dimensions = tuple[int, ...]

# The shape of what is selected, and the offset and length of each run of its bytes, in order.
Selection = tuple[Dimensions, list[tuple[int, int]]]


def dimensions(shape: Shape) -> Dimensions:
    return tuple(map(operator.index, shape if isinstance(shape, Sequence) else [shape]))


def select(whole: Dimensions, itemsize: int, index: Any) -> Selection:
    """What an index selects from an array in C order."""
    return _select_run(whole, itemsize, index) or _select_any(whole, itemsize, index)


def _select_run(whole: Dimensions, itemsize: int, index: Any) -> Selection | None:
    """For integers and then at most one slice with no step, which are one run of any size."""
    parts = index if type(index) is tuple else (index,)
    if parts and parts[-1] is ...:
        parts = parts[:-1]
    first, shape = 0, whole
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
    return shape, [(first * itemsize, math.prod(shape) * itemsize)]


def _select_any(whole: Dimensions, itemsize: int, index: Any) -> Selection:
    """Has NumPy apply the index to the elements' numbers, which are never all in memory."""
    numbers = np.array(np.broadcast_to(np.int64(0), whole)[index], order="C")
    for length, axis in zip(whole, np.indices(whole, sparse=True), strict=True):
        numbers *= length
        numbers += np.broadcast_to(axis, whole)[index]
    flat = numbers.reshape(-1)
    starts = np.flatnonzero(np.diff(flat, prepend=-2) != 1)
    lengths = np.diff(starts, append=flat.size) * itemsize
    runs = zip((flat[starts] * itemsize).tolist(), lengths.tolist(), strict=True)
    return numbers.shape, list(runs)
