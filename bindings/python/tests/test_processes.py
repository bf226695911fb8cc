import gc
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import mbcf

EXAMPLE = Path(__file__).parents[3] / "examples/parameter_server.py"

OWNER = """
import mbcf, signal
region = mbcf.Task.attach(direct=True).export(1 << 20)
print(region.handle, flush=True)
signal.pause()
"""

WAITER = """
import mbcf, os, signal, sys, threading
signal.signal(signal.SIGINT, signal.default_int_handler)
task, stopped = mbcf.Task.attach(direct=False), mbcf.Handle(sys.argv[1])
for wait in [
    task.fifo(64).recv,
    lambda: task.lookup("nobody", timeout=None),
    lambda: task.fetch_add(stopped, 1),
    lambda: task.write(stopped, bytes(1 << 20)),
]:
    # That thread runs only if the wait has released the GIL.
    threading.Timer(0.05, os.kill, [os.getpid(), signal.SIGINT]).start()
    try:
        wait()
    except KeyboardInterrupt:
        print("interrupted")
"""


def test_ctrl_c_ends_each_kind_of_wait_and_the_program_can_then_exit(python):
    owner = python(OWNER)
    handle = owner.stdout.readline()
    owner.send_signal(signal.SIGSTOP)
    os.waitpid(owner.pid, os.WUNTRACED)
    waiter = python(WAITER, handle)
    assert waiter.communicate(timeout=60)[0] == "interrupted\n" * 4
    assert waiter.returncode == 0


def test_an_array_outlives_its_region_and_its_task(task):
    local, handle = task.zeros(1000)
    gc.collect()
    task.remote(handle)[:] = 1
    task.close()
    local += 1
    assert local.sum() == 2000
    with pytest.raises(mbcf.Error, match="closed"):
        task.read(handle, 8)


def test_a_forked_child_gets_errors_and_can_attach_again(task):
    (local, handle), inbox = task.zeros(1, np.int64), task.fifo(64)
    if (child := os.fork()) == 0:
        status = 1
        try:
            for use in [lambda: task.read(handle, 8), inbox.recv, lambda: task.export(8)]:
                with pytest.raises(mbcf.Error, match="fork"):
                    use()
            mbcf.Task.attach(direct=False).fetch_add(handle, 5)
            del inbox
            status = int(local[0] != 5)
        finally:
            os._exit(status)
    assert os.waitpid(child, 0)[1] == 0
    assert task.fetch_add(handle, 0) == 5


def test_threads_share_a_task(task, peer):
    local, handle = peer.zeros(1, np.int64)

    def count():
        for _ in range(200):
            task.fetch_add(handle, 1)

    threads = [threading.Thread(target=count) for _ in range(4)]
    for step in [threading.Thread.start, threading.Thread.join]:
        for thread in threads:
            step(thread)
    assert local[0] == 800


def run_job(*arguments):
    command = ["timeout", "60", "mbcfctl", "run", "-n", "3", sys.executable, *arguments]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout


def test_a_barrier_that_is_cancelled_is_gone_on_with():
    script = """
import asyncio, mbcf, numpy as np
job = mbcf.Job.join()
(count, handle), go = job.task.zeros(1, np.int64), job.task.fifo(64)
job.barrier()
if job.rank == 0:
    try:
        asyncio.run(asyncio.wait_for(job.barrier_async(), 0.02))
    except TimeoutError:
        job.task.send(job.at(1, go.handle), b"go")
elif job.rank == 1:
    go.recv()
job.task.fetch_add(job.at(0, handle), job.rank)
job.barrier()
if job.rank == 0:
    print(count[0])
job.barrier()
"""
    assert run_job("-c", script) == "3\n"


def test_the_parameter_server_converges():
    assert run_job(EXAMPLE).startswith("converged after 1200 steps by 2 workers")
