"""Arrays in the host's memory, for a problem that fits there but not on the GPU."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels.runtime import memory
from ..progress import tracked
from ..spans import as_slice, cut
from .base import Array, Pass, Storage, Work, whole_shape

_FOR_SLABS = 0.25  # The share of the host's free memory for slabs. Their results need the rest.


class HostArray(Array):
    def __init__(self, values: np.ndarray, name: str) -> None:
        self.values, self.name = values, name
        self.shape, self.dtype = values.shape, values.dtype

    def part(self, span: range, axis: int) -> np.ndarray:
        return self.values.reshape(self.shape[-3:])[(slice(None),) * axis + (as_slice(span),)]

    def read_into(self, out: np.ndarray, span: range, axis: int) -> None:
        out[...] = self.part(span, axis)

    def saved(self) -> Tensor:
        return torch.from_numpy(self.values)


class Host(Storage):
    """An array is freed like any other, once nothing holds it."""

    def room(self) -> float:
        return min(super().room(), _FOR_SLABS * memory.room())

    def sweep(
        self, name: str, layers: int, axis: int, most: int, work: Work, title: str = ""
    ) -> Pass:
        spans = cut(range(layers), most)
        blocks, done = iter(work(spans)), Pass({}, {})
        arrays: dict[str, HostArray] = {}
        for span in tracked(title, spans) if title else spans:
            outputs = next(blocks)
            for key, part in outputs.arrays.items():
                if key not in arrays:
                    values = np.empty(whole_shape(part, layers, axis), part.dtype)
                    arrays[key] = done.arrays[key] = HostArray(values, f"{name}.{key}")
                arrays[key].part(span, axis)[...] = part
            for key, numbers in outputs.numbers.items():
                done.numbers.setdefault(key, []).append(numbers)
        return done

    def restored(self, saved: Any) -> Array:
        return HostArray(saved.numpy(), "restored")
