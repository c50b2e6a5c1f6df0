"""What was fitted of a scan's spectrum and materials."""

from typing import Any, NamedTuple

import torch

from .beam import Beam
from .composition import Composition

_POINTS = 25


class Polychromy(NamedTuple):
    """A beam, and the object that hardens it.

    Attributes:
        noise: The standard deviation of measured line integrals of weight one.
        depth: The largest of them.
    """

    beam: Beam
    composition: Composition
    noise: float
    depth: float

    def curves(self) -> list[dict[str, Any]]:
        """For each material: its attenuation, and the line integral that each thickness gives."""
        curves = []
        measured = self.depth * torch.linspace(0, 1, _POINTS, dtype=torch.float64, device="cpu")
        for level, absorption in zip(*self.composition[:2], strict=True):
            lengths = self.beam.paths(measured, absorption)[0] / level
            points = {"thickness": lengths.tolist(), "line_integral": measured.tolist()}
            curves.append({"attenuation": level, "photoelectric_share": absorption, **points})
        return curves
