"""Remote memory over ordinary Ethernet, as NumPy arrays.

A `Task` exports `Region`s of memory. Whoever has a region's `Handle` can read, write and change it
from any node, whether or not its owner is running. A `Job` is one program started as several ranks.
"""

from ._job import Job
from ._native import Error, Handle, NotFoundError, OperationError, QueueFullError
from ._task import Fifo, Region, RemoteArray, Task

__all__ = [
    "Error",
    "Fifo",
    "Handle",
    "Job",
    "NotFoundError",
    "OperationError",
    "QueueFullError",
    "Region",
    "RemoteArray",
    "Task",
]
