"""A priority queue of vertices with small integer keys."""

from typing import NamedTuple

import numpy as np

from treekkt.runtime.kernel_types import Int32s
from treekkt.runtime.kernels import inline, routine


class Buckets(NamedTuple):
    """A priority queue of vertices with small keys. Each key has a ring of vertices, whose head is the item n + key."""

    key: Int32s  # (n) -1 for a vertex that is not in the queue.
    after: Int32s
    before: Int32s
    lowest: Int32s  # (1) No key is lower.


def new_buckets(vertices: int, keys: int) -> Buckets:
    rings = np.arange(vertices + keys, dtype=np.int32)
    return Buckets(np.full(vertices, -1, np.int32), rings, rings.copy(), np.zeros(1, np.int32))


@inline
def take_out(queue: Buckets, vertex: int) -> None:
    if queue.key[vertex] >= 0:
        queue.after[queue.before[vertex]], queue.before[queue.after[vertex]] = queue.after[vertex], queue.before[vertex]
        queue.key[vertex] = -1


@routine
def put(queue: Buckets, vertex: int, wanted: int) -> None:
    """Queue a vertex first among those with its key. A key out of range becomes the nearest one."""
    take_out(queue, vertex)
    key = min(max(wanted, 0), queue.after.size - queue.key.size - 1)
    head = queue.key.size + key
    queue.key[vertex] = key
    queue.after[vertex] = queue.after[head]
    queue.before[vertex] = head
    queue.before[queue.after[head]] = vertex
    queue.after[head] = vertex
    queue.lowest[0] = min(queue.lowest[0], key)


@routine
def first_of(queue: Buckets) -> int:
    """Return a vertex with the lowest key, or -1."""
    for head in range(queue.key.size + queue.lowest[0], queue.after.size):
        if queue.after[head] != head:
            queue.lowest[0] = head - queue.key.size
            return int(queue.after[head])
    return -1
