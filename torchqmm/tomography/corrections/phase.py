"""Retrieve the phase from one distance, for an object of one material."""

import math
from dataclasses import dataclass

import scipy.fft
import torch
from torch.nn.functional import pad

from ...naming import named
from ...units import in_millimetres
from ..options import option
from ..sinograms import in_pieces
from ..step import Block, Step

_PLANCK = 1.239841984e-6  # hc, in keV mm.
_REACH = 8  # Beyond so many times its length L, the filter's tail holds under 0.1 % of it.


@dataclass(frozen=True)
class PhaseRetrieval(Step):
    """Filter the transmission by 1 / (1 + L²k²), with L² = (δ/β) λ z / 4π.

    This is the method of Paganin et al. (2002), "Simultaneous phase and amplitude extraction from a
    single defocused image of a homogeneous object".
    """

    delta_beta: float | None = option(
        None, "retrieve the phase, for one material with this delta / beta", "RATIO", gt=0
    )
    shared = True

    def estimate(self, sample: Block) -> float | None:
        """The length L, in bins."""
        if self.delta_beta is None:
            return None
        scan, geometry = sample.scan, sample.geometry
        distance = scan.propagation
        if geometry.source_origin and geometry.source_detector:
            # This is Fresnel's scaling, at the detector.
            distance = (geometry.source_detector - geometry.source_origin) * geometry.magnification
        millimetres = in_millimetres(scan.unit or "")
        needed = {
            "energy": scan.energy,
            "propagation": distance,
            "bin_size": scan.bin_size,
            "unit": millimetres,
        }
        if not (scan.energy and distance and scan.bin_size and millimetres):
            missing = [named(name) for name, value in needed.items() if not value]
            raise ValueError(f"phase retrieval also needs {' and '.join(missing)}")
        if not min(self.delta_beta, scan.energy, distance) > 0:
            raise ValueError(f"{named('delta_beta')}, the energy and the distance must be positive")
        wavelength = _PLANCK / scan.energy / millimetres
        return (
            math.sqrt(self.delta_beta * wavelength * distance / (4 * math.pi)) / geometry.bin_size
        )

    def apply(self, block: Block, found: float | None) -> None:
        if found is None:
            return
        lengths = found * block.geometry.bin_size / block.geometry.row_size, found
        top, left = (math.ceil(_REACH * length) for length in lengths)
        wide = block.with_halo(top)
        sinogram, first = block.data_of(wide)[0], block.detector.rows.start - wide.start
        height, width = sinogram.shape[1:]
        top, left = min(top, 2 * height) * (height > 1), min(left, 2 * width) * (width > 1)
        sizes = [
            scipy.fft.next_fast_len(n, real=True) for n in (height + 2 * top, width + 2 * left)
        ]
        down, across = torch.fft.fftfreq(sizes[0])[:, None], torch.fft.rfftfreq(sizes[1])
        squared = (lengths[0] * down) ** 2 + (lengths[1] * across) ** 2
        response = (1 / (1 + (2 * math.pi) ** 2 * squared)).to(sinogram)
        borders = left, sizes[1] - width - left, top, sizes[0] - height - top
        block.sinogram, block.facts.weights_are_counts = torch.empty_like(block.sinogram), False
        for some in in_pieces(sinogram, 0):
            transmission = pad(sinogram[some].neg().exp_()[None], borders, "replicate")[0]
            smooth = torch.fft.irfft2(torch.fft.rfft2(transmission) * response, sizes)
            own = smooth[:, top + first :, left : left + width][:, : len(block.detector.rows)]
            block.sinogram[some] = -own.clamp(min=1e-9).log()
        block.notes.append(
            f"retrieved the phase for δ/β = {self.delta_beta:g}, by a filter {found:.3g} bins long"
        )
