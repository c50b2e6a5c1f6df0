"""Loops over a graph. Shortest paths run on threads, straight into the caller's precision."""

import numpy as np
import scipy.sparse

from ..runtime.jit import jit
from ..runtime.threads import run_range

_WORK_PER_NODE = 50  # Settling a node costs about as much as a pass over so many elements.


def lengths_from(graph: scipy.sparse.csr_array, sources: np.ndarray, dtype: type) -> np.ndarray:
    """The lengths of shortest paths, `(sources, nodes)`. They are infinite where there is none."""
    out: np.ndarray = np.empty((len(sources), graph.shape[0]), dtype)
    run_range(
        _rows,
        len(sources),
        _WORK_PER_NODE * out.size,
        *_arrays(graph),
        sources.astype(np.int64),
        out,
    )
    return out


def nearest(graph: scipy.sparse.csr_array, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The `count` nodes nearest to each node of a connected graph, and their distances."""
    starts, heads, lengths = _arrays(graph)
    order = np.lexsort((lengths, np.arange(graph.shape[0]).repeat(np.diff(starts))))
    nodes, found = np.empty((graph.shape[0], count), np.int64), np.empty((graph.shape[0], count))
    run_range(
        _nearest,
        len(nodes),
        _WORK_PER_NODE * nodes.size,
        starts,
        heads[order],
        lengths[order],
        nodes,
        found,
    )
    return nodes, found


def unshared_neighbours(graph: scipy.sparse.csr_array) -> np.ndarray:
    """For each entry of a sorted symmetric matrix, how many nodes adjoin just one of its ends."""
    return _unshared(*_arrays(graph)[:2])


def _arrays(graph: scipy.sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The graph's row starts, neighbours and lengths, copied only if their types must change."""
    indices = graph.indices.astype(np.int32, copy=False).view(np.uint32)
    return graph.indptr, indices, graph.data.astype(float, copy=False)


@jit
def _search(
    starts: np.ndarray,
    heads: np.ndarray,
    lengths: np.ndarray,
    source: int,
    most: int,
    distance: np.ndarray,
    settled: np.ndarray,
    keys: np.ndarray,
    heap: np.ndarray,
) -> int:
    """Run Dijkstra's algorithm until `most` nodes are settled, and return the heap's size.

    Only the first `most` edges of each node are followed.
    """
    distance[source], keys[1], heap[1], size, count = 0, 0, source, 1, 0
    while size and count < most:
        key, node, last = keys[1], heap[1], size
        size, hole = size - 1, 1
        while 2 * hole <= size:
            child = 2 * hole + int(keys[2 * hole + 1] < keys[2 * hole])
            if keys[child] >= keys[last]:
                break
            keys[hole], heap[hole], hole = keys[child], heap[child], child
        keys[hole], heap[hole] = keys[last], heap[last]
        if key > distance[node]:  # It has since been reached by a shorter path.
            continue
        settled[count], count = node, count + 1
        for edge in range(starts[node], min(starts[node + 1], starts[node] + most)):
            head, reached = heads[edge], key + lengths[edge]
            if reached < distance[head]:
                distance[head], size = reached, size + 1
                hole = size
                while hole > 1 and keys[hole >> 1] > reached:
                    keys[hole], heap[hole], hole = keys[hole >> 1], heap[hole >> 1], hole >> 1
                keys[hole], heap[hole] = reached, head
    return size


@jit
def _rows(
    start: int,
    stop: int,
    starts: np.ndarray,
    heads: np.ndarray,
    lengths: np.ndarray,
    sources: np.ndarray,
    out: np.ndarray,
) -> None:
    n = out.shape[1]
    distance, settled = np.empty(n), np.empty(n, np.uint32)
    keys, heap = np.empty(len(heads) + 3), np.empty(len(heads) + 3, np.uint32)
    for row in range(start, stop):
        distance[:] = np.inf
        _search(starts, heads, lengths, sources[row], n, distance, settled, keys, heap)
        for j in range(n):
            out[row, j] = distance[j]


@jit
def _nearest(
    start: int,
    stop: int,
    starts: np.ndarray,
    heads: np.ndarray,
    lengths: np.ndarray,
    nodes: np.ndarray,
    found: np.ndarray,
) -> None:
    most = nodes.shape[1] + 1
    distance, settled = np.full(len(nodes), np.inf), np.empty(most, np.uint32)
    keys, heap = np.empty(most * most + 3), np.empty(most * most + 3, np.uint32)
    for source in range(start, stop):
        size = _search(starts, heads, lengths, source, most, distance, settled, keys, heap)
        for k in range(1, most):
            nodes[source, k - 1], found[source, k - 1] = settled[k], distance[settled[k]]
        for node in settled:
            distance[node] = np.inf
        for node in heap[1 : size + 1]:
            distance[node] = np.inf


@jit
def _unshared(starts: np.ndarray, heads: np.ndarray) -> np.ndarray:
    counts = np.empty(len(heads))
    for node in range(len(starts) - 1):
        for edge in range(starts[node], starts[node + 1]):
            few = heads[starts[node] : starts[node + 1]]
            many = heads[starts[heads[edge]] : starts[heads[edge] + 1]]
            if len(few) > len(many):
                few, many = many, few
            counts[edge] = len(few) + len(many)
            for neighbour in few:
                place = np.searchsorted(many, neighbour)
                counts[edge] -= 2 * (place < len(many) and many[place] == neighbour)
    return counts
