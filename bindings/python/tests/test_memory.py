import array
import asyncio
import pickle
import tracemalloc

import numpy as np
import pytest
from numpy import s_

import mbcf


@pytest.mark.parametrize("size", [1, 8, 65_536, 65_537, 5_000_001])
def test_bytes_of_any_length_go_there_and_back(task, peer, size):
    region, data = peer.export(size + 3), np.random.default_rng(size).bytes(size)
    task.write(region.handle.at(3), data)
    assert region.array().tobytes() == bytes(3) + data
    assert task.read(region.handle.at(3), size) == data


def test_any_buffer_will_do(task, peer):
    local, handle = peer.zeros((2, 3), np.int32)
    task.write(handle, np.arange(6, dtype=np.int32).reshape(3, 2).T)
    assert local.tolist() == [[0, 2, 4], [1, 3, 5]]
    strided, plain = np.zeros(12, np.int32), array.array("i", [0] * 6)
    task.read_into(handle, strided[::2])
    task.read_into(handle, plain)
    assert strided[::2].tolist() == plain.tolist() == [0, 2, 4, 1, 3, 5]
    assert not strided[1::2].any()


def test_atomics(task, peer):
    local, word = peer.zeros(1, np.int64)
    olds = [task.fetch_add(word, 5), task.compare_swap(word, 4, 9), task.compare_swap(word, 5, -2)]
    assert olds == [0, 5, 5]
    assert task.remote(word, np.int64).fetch_add(0, 1) == -2
    assert (task.swap(word, 7), local[0]) == (2**64 - 1, 7)


INDEXES = [
    *[2, -1, (1, 2), (1, 2, 3), ..., (), s_[1:3], s_[5:2], s_[9:], s_[1, 1:], s_[::-1], s_[:, 1]],
    *[s_[..., ::2], s_[None, 1, ..., None], [3, 0], s_[[0, 1], :, [2, 3]], np.int64(1), True],
    np.arange(120).reshape(4, 5, 6) % 7 == 0,
]


def test_a_remote_array_is_indexed_as_numpy_indexes_a_local_one(task, peer):
    local, handle = peer.zeros((4, 5, 6), np.int16)
    remote = task.remote(handle, np.int16, (4, -1, 6))
    for index in INDEXES:
        local[...] = model = np.arange(120, dtype=np.int16).reshape(4, 5, 6)
        assert np.array_equal(remote[index], model[index]), index
        remote[index] = model[index] = -model[index] - 1
        assert np.array_equal(local, model), index
        remote[index] = model[index] = 7
        assert np.array_equal(np.asarray(remote), model), index
    for index in [4, (0, 0, 0, 0), 1.5, [9]]:
        with pytest.raises(IndexError):
            remote[index]


def test_shapes_and_integers_may_be_written_as_for_numpy(task, peer):
    local, handle = peer.zeros([2, 1 << 20], np.int64)
    remote = task.remote(handle, np.int64, [2, -1])
    tracemalloc.start()
    remote[np.int8(1), np.int64(-3)] = 7
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert local[1, -3] == local.sum() == 7
    assert peak < 1 << 20, "one element must not cost memory for a whole axis"


def test_a_scattered_index_may_have_more_runs_than_the_task_has_slots(task, peer):
    local, handle = peer.zeros(10_000)
    task.remote(handle)[::2] = np.arange(5000)
    assert np.array_equal(local[::2], np.arange(5000)) and not local[1::2].any()


def test_mistakes_raise_with_the_librarys_messages(task, peer):
    region = peer.export(16)
    with pytest.raises(mbcf.OperationError, match="misaligned"):
        task.fetch_add(region.handle.at(1), 1)
    with pytest.raises(ValueError, match="do not fit"):
        task.write(region.handle.at(8), b"123456789")
    with pytest.raises(ValueError, match="read-only"):
        task.read_into(region.handle, b"12345678")
    with pytest.raises(ValueError, match="not a handle"):
        mbcf.Handle("nonsense")
    with pytest.raises(mbcf.Error, match="start mbcfd"):
        mbcf.Task.attach("/nonexistent")
    for use in [region.array, lambda kind: task.read_into(region.handle, np.empty(2, kind))]:
        with pytest.raises(TypeError, match="not plain data"):
            use(object)
    assert not region.array().any()


def test_names_and_fifos(task, peer):
    inbox = peer.fifo(64)
    with pytest.raises(mbcf.NotFoundError):
        task.lookup("inbox", timeout=0.01)
    peer.publish("inbox", inbox.handle)
    found = pickle.loads(pickle.dumps(task.lookup("inbox")))
    assert found == mbcf.Handle(str(inbox.handle))
    task.send(found, bytes(40))
    task.timeout = 0.2
    with pytest.raises(mbcf.QueueFullError):
        task.send(found, bytes(40))
    assert inbox.recv() == bytes(40)
    with pytest.raises(TimeoutError):
        inbox.recv(timeout=0.01)
    peer.unpublish("inbox")


def test_one_event_loop_serves_both_ends(task, peer):
    (local, handle), inbox = peer.zeros(1 << 18, np.int64), peer.fifo(128)

    async def produce():
        fifo = await task.lookup_async("records", timeout=None)
        for number in range(50):
            await task.send_async(fifo, bytes([number]))

    async def consume():
        await peer.publish_async("records", inbox.handle)
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(peer.fifo(64).recv_async(), 0.01)
        return [(await inbox.recv_async())[0] for _ in range(50)]

    async def main():
        adds = [task.fetch_add_async(handle, 1) for _ in range(200)]
        _, records, *tickets = await asyncio.gather(produce(), consume(), *adds)
        assert (records, tickets) == (list(range(50)), list(range(200)))
        assert await task.compare_swap_async(handle, 200, 1) == 200
        assert await task.swap_async(handle, 2) == 1
        remote = task.remote(handle, np.int64)
        await remote.set_async(..., np.arange(1 << 18))
        await task.write_async(handle, np.int64(-1))
        assert np.array_equal(await remote.get_async(), local) and local[:2].tolist() == [-1, 1]
        assert await task.read_async(handle, 2) == b"\xff\xff"

    asyncio.run(asyncio.wait_for(main(), 60))
