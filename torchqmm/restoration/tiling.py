"""Solve a large picture in overlapping tiles, so that memory does not grow with it."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from types import EllipsisType

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..solvers.result import Result, Status, combined

Window = tuple[EllipsisType, slice, slice]
_TILE = 512


def solve_in_tiles(
    solve: Callable[[Window], Result],
    start: Tensor,
    margin: int,
    progress: bool,
    wanted: Tensor | None = None,
) -> Result:
    """Each tile is solved `margin` wider on every side, and only its middle is kept.

    Tiles shrink to their `wanted` pixels. What is left out, also by an interruption, keeps its
    values from `start`.
    """
    out, results = start.clone(), []
    tiles = list(itertools.product(*(_spans(size, margin) for size in start.shape[-2:])))
    if wanted is not None:
        tiles = [_around(wanted, *tile) for tile in tiles if wanted[tile].any()]
    for rows, columns in tqdm(tiles, disable=not progress, unit=" tiles"):
        down, across = (
            _widened(rows, margin, start.shape[-2]),
            _widened(columns, margin, start.shape[-1]),
        )
        result = solve((..., down, across))
        out[..., rows, columns] = result.x[..., _within(rows, down), _within(columns, across)]
        results.append(dataclasses.replace(result, x=torch.empty(0)))
        if result.status == Status.INTERRUPTED:
            break
    return combined(out, results)


def _spans(size: int, margin: int) -> list[slice]:
    count = math.ceil(size / max(_TILE, 8 * margin))
    return [
        slice(*ends) for ends in itertools.pairwise(size * k // count for k in range(count + 1))
    ]


def _around(wanted: Tensor, rows: slice, columns: slice) -> tuple[slice, slice]:
    places = wanted[rows, columns].nonzero().cpu() + torch.tensor([rows.start, columns.start])
    (top, left), (bottom, right) = places.amin(0).tolist(), places.amax(0).tolist()
    return slice(top, bottom + 1), slice(left, right + 1)


def _widened(span: slice, margin: int, size: int) -> slice:
    return slice(max(0, span.start - margin), min(size, span.stop + margin))


def _within(span: slice, wide: slice) -> slice:
    return slice(span.start - wide.start, span.stop - wide.start)
