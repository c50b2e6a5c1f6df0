"""Beam hardening, by a given polynomial."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ...tensors import takes_arrays
from ..step import Block, Step


@dataclass(frozen=True)
class BeamHardening(Step):
    beam_hardening: Sequence[float] = ()
    needs_geometry = False

    def apply(self, block: Block, found: None) -> None:
        if self.beam_hardening:
            block.sinogram = correct_beam_hardening(block.sinogram, self.beam_hardening)
            block.notes.append(f"applied the beam-hardening polynomial {list(self.beam_hardening)}")


@takes_arrays("sinogram")
def correct_beam_hardening(sinogram: Tensor, coefficients: Sequence[float]) -> Tensor:
    """c₁ p + c₂ p² + …, for line integrals p and `coefficients` (c₁, c₂, …).

    >>> tq.ct.correct_beam_hardening(torch.tensor([2.0]), [1, 0.25])
    tensor([3.])
    """
    corrected = torch.zeros_like(sinogram)
    for coefficient in reversed(coefficients):
        corrected = (corrected + coefficient) * sinogram
    return corrected
