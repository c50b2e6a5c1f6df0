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
        if (
            geometry.source_origin and geometry.source_detector
        ):  # Fresnel's scaling, at the detector.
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
        margins = [math.ceil(_REACH * length) for length in lengths]
        wide = block.with_halo(margins[0])
        sinogram, first = block.data_of(wide)[0], block.detector.rows.start - wide.start
        margins = [
            min(margin, 2 * n) * (n > 1)
            for margin, n in zip(margins, sinogram.shape[1:], strict=True)
        ]
        sizes = [
            scipy.fft.next_fast_len(n + 2 * m, real=True)
            for n, m in zip(sinogram.shape[1:], margins, strict=True)
        ]
        down, across = torch.fft.fftfreq(sizes[0])[:, None], torch.fft.rfftfreq(sizes[1])
        response = (
            1 / (1 + (2 * math.pi) ** 2 * ((lengths[0] * down) ** 2 + (lengths[1] * across) ** 2))
        ).to(sinogram)
        borders = [
            v for k in (1, 0) for v in (margins[k], sizes[k] - sinogram.shape[k + 1] - margins[k])
        ]
        block.sinogram, block.facts.weights_are_counts = torch.empty_like(block.sinogram), False
        for some in in_pieces(sinogram, 0):
            spectrum = torch.fft.rfft2(
                pad(sinogram[some].neg().exp_()[None], borders, "replicate")[0]
            )
            smooth = torch.fft.irfft2(spectrum * response, sizes)[
                :, margins[0] + first :, margins[1] :
            ]
            own = smooth[:, : len(block.detector.rows), : block.geometry.bins]
            block.sinogram[some] = -own.clamp(min=1e-9).log()
        block.notes.append(
            f"retrieved the phase for δ/β = {self.delta_beta:g}, by a filter {found:.3g} bins long"
        )
