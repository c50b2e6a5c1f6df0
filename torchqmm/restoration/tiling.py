"""Solve a large picture in overlapping tiles, so that memory does not grow with it."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from types import EllipsisType
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..archive import digest
from ..solvers import finished
from ..solvers.result import RESUMABLE, Result, Status, combined

Window = tuple[EllipsisType, slice, slice]
_TILE = 512  # The longest side of a tile, in pixels.
_VOXELS = 1 << 23  # The most voxels in a tile, which reaches through all the slices of a volume.


def solve_in_tiles(
    solve: Callable[[Window, dict[str, Any]], Result],
    start: Tensor,
    margin: int,
    options: dict[str, Any],
    given: Sequence[object],
    wanted: Tensor | None = None,
) -> Result:
    """Each tile is solved `margin` wider on every side, and only its middle is kept.

    Tiles shrink to their `wanted` pixels. What is left out, also by an interruption, keeps its
    values from `start`. The option `checkpoint` is a folder, for the problem of the `given` values.
    """
    if options.get("bounds") is not None:
        raise ValueError(
            "pictures are restored in tiles, which take no bounds but nonnegative=True"
        )
    options = {name: value for name, value in options.items() if value is not None}
    progress, folder = options.pop("progress", False), options.pop("checkpoint", None)
    identity = folder and digest([*given, options.get("method"), options["stop"]])

    def solved(number: int, window: Window) -> Result:
        if folder is None:
            return solve(window, options)
        done, run = (Path(folder, f"{kind}-{number}.npz") for kind in ("tile", "run"))
        if done.exists():
            result = finished.load(done, identity)[0]
            return dataclasses.replace(
                result, x=result.x.to(start), objective=result.objective.to(start)
            )
        if (result := solve(window, options | {"checkpoint": run})).status not in RESUMABLE:
            finished.save(done, identity, result)
            run.unlink(missing_ok=True)
        return result

    out, results = start.clone(), []
    depth = start.shape[1] if start.ndim == 4 else 1
    side = max(min(_TILE, math.isqrt(_VOXELS // depth)), (4 if start.ndim == 4 else 8) * margin)
    tiles = list(itertools.product(*(_spans(size, side) for size in start.shape[-2:])))
    if wanted is not None:
        wanted = wanted.view(-1, *wanted.shape[-2:]).any(0)
        tiles = [_around(wanted, *tile) for tile in tiles if wanted[tile].any()]
    for number, (rows, columns) in enumerate(tqdm(tiles, disable=not progress, unit=" tiles")):
        down, across = (
            _widened(rows, margin, start.shape[-2]),
            _widened(columns, margin, start.shape[-1]),
        )
        result = solved(number, (..., down, across))
        out[..., rows, columns] = result.x[..., _within(rows, down), _within(columns, across)]
        results.append(dataclasses.replace(result, x=torch.empty(0)))
        if result.status == Status.INTERRUPTED:
            break
    return combined(out, results)


def _spans(size: int, side: int) -> list[slice]:
    count = math.ceil(size / side)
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
