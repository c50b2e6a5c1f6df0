"""Graphs as symmetric sparse matrices of edge lengths."""

from typing import Any, Literal, get_args

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..kernels.graphs import paths
from ..kernels.runtime import memory
from ..tensors import as_floats

Lengths = Literal["unit", "neighborhood", "given"]


def edge_lengths(
    graph: Any, lengths: Lengths | Tensor, nodes: int | None
) -> scipy.sparse.csr_array:
    """The graph as a symmetric matrix of lengths.

    Directions and self-loops are dropped, and of repeated edges the shortest stays.
    """
    size, ends, given = _edges(graph, nodes)
    if not isinstance(lengths, str):
        given, lengths = as_floats(lengths, "lengths").detach().cpu().numpy(), "given"
    if lengths not in get_args(Lengths):
        raise ValueError(f"lengths must be one of {get_args(Lengths)} or a tensor, not {lengths!r}")
    if lengths != "given":
        given = np.ones(ends.shape[1])
    if given is None or np.shape(given) != ends.shape[1:]:
        raise ValueError(f"give one length for each of the {ends.shape[1]} edges")
    loops = ends[0] == ends[1]
    ends, given = ends[:, ~loops], np.asarray(given, float)[~loops]
    if len(bad := np.flatnonzero(~((given > 0) & (given < np.inf)))):
        raise ValueError(
            f"the edge {tuple(ends[:, bad[0]].tolist())} has length {given[bad[0]]}: lengths must "
            "be positive and finite. If the values are not lengths, use lengths='unit'"
        )
    keys, given = (ends * size + ends[::-1]).ravel(), np.tile(given, 2)
    order = np.lexsort((given, keys))
    keys, first = np.unique(keys[order], return_index=True)
    starts = np.searchsorted(keys, np.arange(size + 1) * size)
    matrix = scipy.sparse.csr_array((given[order[first]], keys % size, starts), (size, size))
    if lengths == "neighborhood":
        matrix.data = paths.unshared_neighbours(matrix)
    return matrix


def _edges(graph: Any, nodes: int | None) -> tuple[int, np.ndarray, Any]:
    """The number of nodes, the ends of the edges, and their values if they have any."""
    if hasattr(graph, "is_multigraph"):  # NetworkX, which need not be installed.
        index = {node: number for number, node in enumerate(graph)}
        edges = list(graph.edges(data=True))
        pairs = np.array([(index[u], index[v]) for u, v, _ in edges], np.int64).reshape(-1, 2)
        values = [held.get("length", held.get("weight")) for *_, held in edges]
        size, ends, given = len(index), pairs.T, None if None in values else values
    elif scipy.sparse.issparse(graph):
        if graph.shape != graph.shape[:1] * 2:
            raise ValueError(f"an adjacency matrix is square, not {graph.shape}")
        entries = graph.tocoo()
        stored = entries.data != 0
        ends = np.stack([entries.row, entries.col]).astype(np.int64)[:, stored]
        size, given = graph.shape[0], entries.data[stored]
    else:
        ends = np.asarray(graph.cpu() if isinstance(graph, Tensor) else graph)
        if ends.ndim != 2 or 2 not in ends.shape or ends.dtype.kind not in "iu" or (ends < 0).any():
            raise ValueError(
                "a graph is a SciPy sparse matrix, a NetworkX graph, or node numbers from 0 of "
                "shape (edges, 2) or (2, edges); wrap a dense matrix in scipy.sparse.csr_array"
            )
        ends = (ends.T if ends.shape[1] == 2 else ends).astype(np.int64)
        size, given = int(ends.max(initial=-1)) + 1, None
    if nodes is not None and nodes < size:
        raise ValueError(f"nodes is {nodes}, but the graph has {size}")
    if not (size := nodes or size):
        raise ValueError("the graph has no nodes")
    memory.require(200 * size, "cpu", f"a graph of {size:,} nodes", "number the nodes from 0")
    return size, ends, given


def graph_distances(
    graph: Any, lengths: Lengths | Tensor = "unit", *, nodes: int | None = None
) -> Tensor:
    """The lengths of all shortest paths, in float64; infinite between components.

    The arguments are those of `layout`.

    >>> tq.embedding.graph_distances(torch.tensor([[0, 1], [1, 2], [2, 3]]))[0].tolist()
    [0.0, 1.0, 2.0, 3.0]
    """
    matrix = edge_lengths(graph, lengths, nodes)
    size = matrix.shape[0]
    memory.require(8 * size**2, "cpu", f"the distances of {size:,} nodes", "take a subgraph")
    return torch.from_numpy(paths.lengths_from(matrix, np.arange(size), np.float64))
