"""Narrow a block to a region: what lies around that is estimated by FBP, and subtracted."""

from dataclasses import replace

import torch
from torch import Tensor

from ..spans import as_slice, common
from ..storage.vectors import Vector, commit, filled, generated, layers_of, lazily
from ..tomography.projector import Projector, has_fbp
from ..tomography.windows import Windows, couples_slices
from .corrected import Corrected
from .region import Region
from .starts import estimate


def narrowed(block: Corrected, region: Region) -> tuple[Corrected, Region]:
    """The problem of the region's solved voxels, which of a cone has only the rows that see those.

    With no FBP to stand for the rest, as for a helix, all is solved. The region then says so.
    """
    if not has_fbp(block.operator):
        return block, Region(region.kept, tuple(map(range, block.operator.in_shape)))
    A, (first, *others), whole = block.A, region.solved, estimate(block, "ramp")
    inside, data = tuple(map(as_slice, others)), [block.sinogram, block.weights]
    if couples_slices(A.operator):
        lines = A.lines_of(first)
        A = Windows(A.window(range(A.operator.in_shape[0]), lines), A.axis)
        data = [_lines(each, lines, A) for each in data]
    assert isinstance(A.operator, Projector)
    part = Windows(
        A.operator.cropped(region.solved), A.axis if couples_slices(A.operator) else None
    )

    def within(span: range) -> Tensor:
        return layers_of(whole, first[as_slice(span)], 0)[(slice(None), *inside)].clone()

    def around(span: range) -> Tensor:
        x = layers_of(whole, span, 0)
        if shared := common(span, first):
            x[(as_slice(shared, span.start), *inside)] = 0
        return x

    start = commit(generated(within, commit(whole), shape=part.operator.in_shape))
    sinogram = data[0] - A.forward(generated(around, whole))
    chords, least = part.forward(filled(start, 1.0)), min(A.operator.pixel_size) / 2
    weights = lazily(_crossing, data[1], chords, least)
    commit(sinogram, weights)
    return replace(block, A=part, sinogram=sinogram, weights=weights, start=start), region


def _lines(data: Vector, lines: range, A: Windows) -> Vector:
    def some(span: range) -> Tensor:
        return layers_of(data, lines[as_slice(span)], A.axis)

    if isinstance(data, Tensor):
        return layers_of(data, lines, A.axis)
    return generated(some, data, shape=A.operator.out_shape)


def _crossing(weights: Tensor, chords: Tensor, least: float) -> Tensor:
    """Rays that do not cross the region say nothing of it, so their weight becomes zero."""
    return torch.where(chords > least, weights, 0)
