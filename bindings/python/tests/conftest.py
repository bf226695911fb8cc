"""The tests run inside `mbcfctl lab --nodes 3`, as scripts/test starts them."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import mbcf


def attach(node, direct):
    return mbcf.Task.attach(Path(os.environ["MBCF_LAB"]) / f"node{node}.sock", direct)


@pytest.fixture(params=[False, True], ids=["daemon", "lane"])
def task(request):
    with attach(1, request.param) as task:
        task.timeout = 60
        yield task


@pytest.fixture
def peer(task):
    with attach(2, task.is_direct) as peer:
        yield peer


@pytest.fixture
def python():
    """Starts a script in an interpreter of its own."""
    started = []

    def start(script, *arguments):
        command = [sys.executable, "-c", script, *map(str, arguments)]
        started.append(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()
