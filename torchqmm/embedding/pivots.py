"""A sparse stress for large graphs, after Ortmann, Klimenta and Brandes (2017).

Each node keeps its pairs with its neighbours, with its nearest nodes and with some pivots. A pivot
stands for the nodes of its region, so its pairs weigh more.
"""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..kernels.graphs import paths
from .problem import Stress
from .solving import unit_for

_NEAREST = 12  # Each node keeps its pairs with so many nearest nodes.


def sparse_stress(
    graph: scipy.sparse.csr_array, count: int, like: Tensor
) -> tuple[Stress, float, np.ndarray]:
    """The sparse stress, its unit of length, and its order of the nodes, with the pivots first."""
    pivots, distances = _spread_out(graph, count)
    order = np.concatenate([pivots, np.setdiff1d(np.arange(graph.shape[0]), pivots)])
    distances, unit = distances[:, order], unit_for(float(distances.max()))
    regions, shares = distances.argmin(0), np.empty_like(distances)
    for pivot, row in enumerate(distances):
        # Of its region, a pivot stands for the nodes that are nearer to it than halfway.
        shares[pivot] = np.sort(row[regions == pivot]).searchsorted(row / 2, "right")
    shares[:, :count] = (shares[:, :count] + shares[:, :count].T) / 2
    a = torch.from_numpy(shares).to(like).sqrt_().fill_diagonal_(0)
    b = (a * unit).div_(torch.from_numpy(distances).to(like)).fill_diagonal_(0)
    ends, lengths = _local_pairs(graph[order][:, order], count)
    listed = torch.as_tensor(ends, device=like.device), torch.from_numpy(unit / lengths).to(like)
    return Stress(a, b, count, listed), unit, order


def _spread_out(graph: scipy.sparse.csr_array, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Draw the pivots, each with a chance in proportion to its distance from the earlier ones."""
    pivots, distances = np.zeros(count, np.int64), np.empty((count, graph.shape[0]), np.float32)
    nearest, generator = np.ones(graph.shape[0]), np.random.default_rng(0)
    for k in range(count):
        pivots[k] = generator.choice(len(nearest), p=nearest / nearest.sum())
        distances[k] = paths.lengths_from(graph, pivots[k : k + 1], np.float32)[0]
        nearest = np.minimum(nearest, distances[k]) if k else distances[0].astype(float)
    return pivots, distances


def _local_pairs(graph: scipy.sparse.csr_array, pivots: int) -> tuple[np.ndarray, np.ndarray]:
    n, edges = graph.shape[0], graph.tocoo()
    nodes, lengths = paths.nearest(graph, min(_NEAREST, n - 1))
    near = np.stack([np.arange(n).repeat(nodes.shape[1]), nodes.ravel()])
    ends = np.sort(np.concatenate([near, np.stack([edges.row, edges.col])], 1), 0)
    first = np.unique(ends[0] * n + ends[1], return_index=True)[1]
    first = first[ends[0, first] >= pivots]
    return ends[:, first], np.concatenate([lengths.ravel(), edges.data])[first]
