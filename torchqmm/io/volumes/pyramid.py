"""OME-Zarr 0.4: a volume in chunks, with copies that halve it until one chunk holds a slice."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool3d

from ...atomic import replacing_folder
from ...kernels.runtime import memory
from ...progress import tracked
from ...spans import as_slice
from .volume import Volume

_SIDE, _DEPTH = 128, 64  # The most voxels across a chunk, and the most slices in one.
_BLOSC: Any = {"id": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 1}
_OTHER_AXES = {"c": {"type": "channel"}, "t": {"type": "time"}}
_UNITS = {1e3: "meter", 10: "centimeter", 1: "millimeter", 1e-3: "micrometer", 1e-6: "nanometer"}
_UNITS |= {1e-7: "angstrom", 1e-9: "picometer"}


def write_zarr(volume: Volume, path: Path) -> None:
    import zarr

    with replacing_folder(path) as temporary:
        group, levels = zarr.open_group(temporary, mode="w", zarr_format=2), [volume]
        while True:
            level = levels[-1]
            # A layer of chunks is held a few times over, and twice as many slices are read for it.
            depth = int(np.clip(memory.room() // (40 * math.prod(level.extent[2:])), 1, _DEPTH))
            sizes = {"c": 1, "t": 1, "z": 1 << depth.bit_length() - 1, "y": _SIDE, "x": _SIDE}
            array = group.create_array(
                str(len(levels) - 1),
                shape=level.shape,
                dtype="f4",
                chunks=tuple(
                    min(sizes[a], n) for a, n in zip(level.axes, level.shape, strict=True)
                ),
                compressors=_BLOSC,
                chunk_key_encoding={"name": "v2", "separator": "/"},
            )
            _fill(array, level, sizes["z"])
            if max(level.extent[1:]) <= _SIDE:
                break
            levels.append(_halved(array, level))
        group.attrs["multiscales"] = [_description(levels)]


def _fill(array: Any, volume: Volume, depth: int) -> None:
    channels, slices, _, _ = volume.extent
    for channel in range(channels):
        for first in tracked("writing a level", range(0, slices, depth)):
            span = range(slices)[first : first + depth]
            values = volume.read(channel, span).float().numpy()
            array[volume.place(channel, as_slice(span))] = (
                values if "z" in volume.axes else values[0]
            )


def _halved(array: Any, volume: Volume) -> Volume:
    """The pyramid's next level: means of two voxels each way, or of one at an odd end."""
    factors = [min(2, size) for size in volume.extent[1:]]

    def read(channel: int, span: range) -> Tensor:
        values = array[volume.place(channel, slice(2 * span.start, 2 * span.stop))]
        finer = torch.from_numpy(values).view(1, -1, *volume.extent[2:])
        window = [min(2, size) for size in finer.shape[1:]]
        return avg_pool3d(finer, window, ceil_mode=True)[0]

    shape = [n if a in "ct" else -(-n // 2) for a, n in zip(volume.axes, volume.shape, strict=True)]
    voxel = [size * factor for size, factor in zip(volume.voxel, factors, strict=True)]
    return volume._replace(shape=tuple(shape), read=read, voxel=voxel)


def _description(levels: list[Volume]) -> dict[str, Any]:
    finest = levels[0]
    unit = _UNITS.get(finest.millimetres or 0)
    space = {"type": "space"} | ({"unit": unit} if unit else {})

    def along(values: Any, channel: float) -> list[float]:
        named = dict(zip("ctzyx", [channel, channel, *map(float, values)], strict=True))
        return [named[axis] for axis in finest.axes]

    def transformations(level: Volume) -> list[dict[str, Any]]:
        """A level's scale and shift. Coordinates are those of the voxels' centres."""
        own, first = np.array(level.voxel), np.array(finest.voxel)
        shift = first * finest.origin + (own - first) / 2
        return [
            {"type": "scale", "scale": along(own, 1.0)},
            {"type": "translation", "translation": along(shift, 0.0)},
        ]

    return {
        "version": "0.4",
        "name": "result",
        "type": "mean",
        "axes": [{"name": axis, **_OTHER_AXES.get(axis, space)} for axis in finest.axes],
        "datasets": [
            {"path": str(number), "coordinateTransformations": transformations(level)}
            for number, level in enumerate(levels)
        ],
    }
