"""Times reads and writes from rank 0 to rank 1, with this package or, given --mpi, with mpi4py.

docs/python.md has the commands.
"""

import importlib
import statistics
import sys
import time
from collections.abc import Callable

import numpy as np

ARRAY_BYTES = 64 << 20


def median_seconds(action: Callable[[], object], repeats: int) -> float:
    """The median of nine turns, after one that warms up."""
    turns = []
    for _ in range(10):
        start = time.perf_counter()
        for _ in range(repeats):
            action()
        turns.append((time.perf_counter() - start) / repeats)
    return statistics.median(turns[1:])


def with_mbcf() -> None:
    import mbcf

    job = mbcf.Job.join()
    task, (own, handle), done = job.task, job.task.zeros(ARRAY_BYTES, np.uint8), job.task.fifo(64)
    own[:] = job.rank
    job.barrier()
    if job.rank == 0:
        remote, local = job.at(1, handle), np.zeros(ARRAY_BYTES, np.uint8)
        print(f"8-byte read: {median_seconds(lambda: task.read(remote, 8), 3000) * 1e6:.1f} us")
        for name, action in [
            ("read", lambda: task.read_into(remote, local)),
            ("write", lambda: task.write(remote, local)),
        ]:
            print(f"64 MiB {name}: {ARRAY_BYTES / median_seconds(action, 2) / 1e6:.0f} MB/s")
        assert local.all()
        task.send(job.at(1, done.handle), b"done")
    else:
        done.recv()
    job.barrier()


def with_mpi() -> None:
    # Open MPI 4 has no windows over TCP for a program that asks for threads.
    importlib.import_module("mpi4py").rc.threads = False
    mpi = importlib.import_module("mpi4py.MPI")
    world, word = mpi.COMM_WORLD, bytearray(8)
    window = mpi.Win.Allocate(8, comm=world)

    def read() -> None:
        window.Get(word, 1)
        window.Flush(1)

    if world.rank == 0:
        window.Lock(1, mpi.LOCK_SHARED)
        print(f"8-byte Get and Flush: {median_seconds(read, 3000) * 1e6:.1f} us")
        window.Unlock(1)
    world.Barrier()
    window.Free()


if __name__ == "__main__":
    with_mpi() if "--mpi" in sys.argv else with_mbcf()
