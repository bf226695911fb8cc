"""Trains a logistic regression with workers that never wait for each other.

    pip install './bindings/python[examples]'
    mbcfctl lab -- mbcfctl run -n 3 python examples/parameter_server.py

Rank 0 holds the weights. Each worker reads them without involving rank 0, computes a gradient on data
of its own, and sends that to rank 0's FIFO. The weights may have moved on by then, which gradient
descent tolerates.
"""

import sys

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

import mbcf

FEATURES, BATCH, STEPS, RATE = 32, 64, 1200, 0.5

Floats = NDArray[np.float64]


def examples(random: np.random.Generator, count: int) -> tuple[Floats, Floats]:
    """Points, and on which side of one fixed plane each lies."""
    plane = np.random.default_rng(0).normal(size=FEATURES)
    points = random.normal(size=(count, FEATURES))
    return points, (points @ plane > 0).astype(np.float64)


def work(
    job: mbcf.Job, weights: mbcf.RemoteArray, steps: mbcf.RemoteArray, inbox: mbcf.Handle
) -> None:
    random = np.random.default_rng(job.rank)
    while steps.fetch_add(0, 1) < STEPS:
        points, labels = examples(random, BATCH)
        guesses = 1 / (1 + np.exp(-points @ weights[:]))
        job.task.send(inbox, points.T @ (guesses - labels) / BATCH)


def serve(weights: Floats, inbox: mbcf.Fifo) -> float:
    """Applies every gradient, and returns the accuracy on fresh data."""
    for _ in tqdm(range(STEPS), desc="training", disable=None):
        weights -= RATE * np.frombuffer(inbox.recv(timeout=60))
    points, labels = examples(np.random.default_rng(1 << 32), 10_000)
    return float(np.mean((points @ weights > 0) == labels))


def main() -> None:
    job = mbcf.Job.join()
    if job.size < 2:
        sys.exit("parameter_server: there is no worker; start it with `mbcfctl run -n 3`")
    # Every rank exports alike, so its own handles also lead to rank 0's.
    weights, weights_handle = job.task.zeros(FEATURES)
    _steps, steps_handle = job.task.zeros(1, np.int64)
    # A small FIFO keeps the gradients fresh: workers wait when rank 0 falls behind.
    inbox = job.task.fifo(4096)
    job.barrier()

    if job.rank == 0:
        accuracy = serve(weights, inbox)
        if accuracy < 0.97:
            sys.exit(f"parameter_server: it has not converged: the accuracy is {accuracy:.1%}")
        print(f"converged after {STEPS} steps by {job.size - 1} workers: accuracy {accuracy:.1%}")
    else:
        shared = job.task.remote(job.at(0, weights_handle))
        steps = job.task.remote(job.at(0, steps_handle), np.int64)
        work(job, shared, steps, job.at(0, inbox.handle))
    job.barrier()


if __name__ == "__main__":
    main()
