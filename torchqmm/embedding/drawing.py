"""Graph layout by the stress of Kamada and Kawai: section 14.1 of Robini et al. (2024)."""

import dataclasses
import itertools
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..kernels.graphs import paths
from ..kernels.runtime import memory
from ..solvers.result import History, Result, Status, combined
from ..solvers.stopping import require_count
from .graphs import Lengths, edge_lengths
from .packing import aligned, packed
from .pivots import sparse_stress
from .problem import Stress
from .solving import checked_start, embed, unit_for

_MOST_FOR_ALL_PAIRS = 15_000  # Nodes. The distances of all their pairs then take about a gigabyte.
_PIVOTS = 200


@dataclass(frozen=True, repr=False)
class Layout(Result):
    """A `Result` whose `x` is `(nodes, dimensions)`, and whose `objective` sums the components'.

    Attributes:
        edges: `(edges, 2)`, each once.
        components: The number of each node's component.
        pivots: How many pivots the largest component had; zero if all its pairs were used.
    """

    edges: Tensor
    components: Tensor
    pivots: int


def layout(
    graph: Any,
    lengths: Lengths | Tensor = "unit",
    *,
    dimensions: int = 2,
    nodes: int | None = None,
    pivots: int | None = None,
    x0: Tensor | ArrayLike | None = None,
    pinned: Tensor | ArrayLike | None = None,
    dtype: torch.dtype = torch.float32,
    device: torch.device | str | None = None,
    **options: Any,
) -> Layout:
    """Positions that minimize Σ_{i<j} (1 − ‖xᵢ − xⱼ‖ / dᵢⱼ)², d being the shortest paths' lengths.

    Components are laid out apart and packed, unless `x0` says where they lie.

    >>> x = tq.embedding.layout(torch.tensor([[0, 1], [1, 2], [2, 0]])).x
    >>> torch.pdist(x).round(decimals=2)
    tensor([1., 1., 1.])

    Args:
        graph: A SciPy sparse matrix, a NetworkX graph, or node numbers `(edges, 2)` or
            `(2, edges)`. Directions, self-loops and stored zeros are ignored. The nodes keep their
            order.
        lengths: `"unit"`; `"neighborhood"`, the number of nodes that adjoin just one end of the
            edge, which gives hubs room; `"given"`, the matrix's values or the attribute `length`
            or `weight`; or one for each edge. Of repeated edges the shortest counts.
        dimensions: How many coordinates a position has.
        nodes: The number of nodes, if the last ones have no edges.
        pivots: A larger component gets a sparse stress on this many. By default, one of more than
            15,000 nodes gets 200.
        x0: A warm start, as for `mds`.
        pinned: The nodes that stay where `x0` has them, as for `mds`.
        dtype: The precision of the distances and the result.
        device: By default that of the edge tensor.
        **options: As for `mds`. A callback sees one component at a time.
    """
    matrix = edge_lengths(graph, lengths, nodes)
    start, held = checked_start(x0, pinned, matrix.shape[0], dimensions)
    require_count(_PIVOTS if pivots is None else pivots, "pivots", dimensions + 1)
    like = torch.empty(0, dtype=dtype, device=device or getattr(graph, "device", None))
    labels = scipy.sparse.csgraph.connected_components(matrix)[1]
    order = labels.argsort(kind="stable")
    grouped = matrix[order][:, order] if labels.any() else matrix
    spans = [slice(*ends) for ends in itertools.pairwise([0, *np.bincount(labels).cumsum()])]

    results, fixed, loose, seen = [], {}, {}, {}
    for k, span in enumerate(spans):
        part, given = grouped[span, span], None if start is None else start[order[span]]
        draw = partial(_connected, part, dimensions, pivots, held[order[span]], like, options)
        if given is not None and given.isfinite().any():
            result = draw(given)
            fixed[k] = result.x.cpu().double().numpy()
        else:  # Small components are often all alike.
            key = part.indptr.tobytes(), part.indices.tobytes(), part.data.tobytes()
            if key not in seen:
                result = draw(None)
                seen[key] = result, aligned(result.x.cpu().double().numpy())
            result, loose[k] = seen[key]
        results.append(result)
    if loose and len(spans) > 1:
        gap = 1.5 * float(np.median(matrix.data)) if matrix.nnz else 1.0
        loose = dict(zip(loose, packed([*loose.values()], gap, [*fixed.values()]), strict=True))
    x = np.concatenate([part for _, part in sorted((fixed | loose).items())])[order.argsort()]

    upper = scipy.sparse.triu(matrix)
    return Layout(
        **vars(combined(torch.from_numpy(x).to(like), results)),
        edges=torch.from_numpy(np.stack([upper.row, upper.col], 1)).long(),
        components=torch.from_numpy(labels).long(),
        pivots=_pivots_for(int(np.bincount(labels).max()), pivots),
    )


def _pivots_for(size: int, asked: int | None) -> int:
    if asked is None:
        return _PIVOTS if size > _MOST_FOR_ALL_PAIRS else 0
    return asked if size > asked + 1 else 0


def _connected(
    graph: scipy.sparse.csr_array,
    dimensions: int,
    pivots: int | None,
    held: Tensor,
    like: Tensor,
    options: dict[str, Any],
    x0: Tensor | None,
) -> Result:
    n = graph.shape[0]
    if n == 1:
        zero = torch.zeros(1, dtype=torch.float64, device="cpu")
        x = like.new_zeros(1, dimensions) if x0 is None else x0.nan_to_num(0).to(like)
        history = History(zero, zero, zero, zero.long(), zero)
        return Result(x, like.new_zeros(()), (Status.CONVERGED,), history, remaining=zero[0])
    count = _pivots_for(n, pivots)
    memory.require(
        like.element_size() * n * (6 * count + 250 if count else 1.6 * n),
        like.device,
        f"laying out {n:,} nodes" + f" on {count:,} pivots" * bool(count),
        "use fewer pivots" if count else "use a sparse stress, with pivots=200",
    )
    if count:
        stress, unit, order = sparse_stress(graph, count, like)
    else:
        precision = np.float64 if like.dtype == torch.float64 else np.float32
        d = torch.from_numpy(paths.lengths_from(graph, order := np.arange(n), precision)).to(like)
        d /= (unit := unit_for(float(d.max())))
        stress = Stress(like.new_ones(1, n), d.reciprocal_().fill_diagonal_(0), n)
    result = embed(
        stress, unit, dimensions, None if x0 is None else x0[order], held[order], **options
    )
    return dataclasses.replace(result, x=result.x[order.argsort()])
