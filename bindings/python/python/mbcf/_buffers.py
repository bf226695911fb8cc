"""Arrays and buffers, as the bytes that the native half takes."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

if TYPE_CHECKING:
    from typing_extensions import Buffer

    Data = Buffer | NDArray[Any]


def plain_dtype(dtype: DTypeLike) -> np.dtype[Any]:
    """Refuses a type that holds pointers: a peer's bytes there would crash the interpreter."""
    checked = np.dtype(dtype)
    if checked.hasobject or checked.itemsize == 0:
        raise TypeError(f"{checked} is not plain data of a fixed size; use numbers, or pickle it")
    return checked


def flat_bytes(dense: NDArray[Any]) -> memoryview:
    return dense.reshape(-1).view(np.uint8).data


def _as_array(data: Data) -> NDArray[Any]:
    array = data if isinstance(data, np.ndarray) else np.asarray(memoryview(data))
    plain_dtype(array.dtype)
    return array


def as_bytes(data: Data) -> memoryview:
    """A buffer's bytes in C order. They are copied only if they do not lie so already."""
    if isinstance(data, bytes | bytearray):
        return memoryview(data)
    return flat_bytes(np.ascontiguousarray(_as_array(data)))


def as_writable_bytes(into: Data) -> tuple[memoryview, Callable[[], object]]:
    """Where to read into, and what to call afterwards."""
    array = _as_array(into)
    if array.flags.c_contiguous or not array.flags.writeable:
        view = as_bytes(array)
        return view if array.flags.writeable else view.toreadonly(), lambda: None
    dense = np.empty(array.shape, array.dtype)
    return as_bytes(dense), lambda: np.copyto(array, dense)
