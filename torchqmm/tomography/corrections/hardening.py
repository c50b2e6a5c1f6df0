"""Correct beam hardening by a polynomial that is given or fitted to the object."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from ...naming import named
from ...tensors import takes_arrays
from ..fbp import fbp
from ..options import option
from ..projector import Projector
from ..sinograms import is_truncated
from ..step import Block, Step

_SIZE, _VIEWS = 256, 360  # Cupping is smooth, so an image from so many bins and views shows it.
_UNIFORM = 0.15  # One material varies by at most this share, in a smoothed image.
_HALF_TURN = 2.9  # Over fewer radians, the streaks of FBP would swamp the cupping.


@dataclass(frozen=True)
class BeamHardening(Step):
    """Fit the polynomial as in Kachelrieß et al. (2006), "Empirical cupping correction".

    FBP is linear, so the fit is of the images of p, p² and p³: their sum must be level in the
    material, and zero in the air. Thin parts keep their attenuation, since c₁ is one.
    """

    beam_hardening: Sequence[float] | Literal["auto"] = option(
        (),
        "auto fits one material; C1 C2 ... use C1 p + C2 p^2 + ... for each line integral p",
        "C",
    )
    needs_geometry = False

    def estimate(self, sample: Block) -> list[float] | None:
        if not isinstance(self.beam_hardening, str):
            return None
        given = f"give its coefficients, as {named('beam_hardening')}"
        if self.beam_hardening != "auto" or sample.scan.matrix is not None:
            raise ValueError(f"beam hardening is fitted by 'auto', and needs a geometry: {given}")
        geometry, lines = sample.geometry, sample.middle()[0].detach().cpu().float()
        if np.ptp(geometry.angles) < _HALF_TURN or not geometry.has_plane or is_truncated(lines):
            raise ValueError(f"fitting beam hardening needs the whole object, all round: {given}")
        factor, views = geometry.bins // _SIZE + 1, slice(None, None, len(lines) // _VIEWS + 1)
        beam, peak = geometry.beam()[views].binned_by([factor]), float(lines.max())
        A = Projector(beam, (beam.n_bins,) * 2, factor * geometry.bin_size / geometry.magnification)
        scaled = avg_pool1d(lines[views], factor) / peak
        images = fbp(A, torch.stack([scaled**k for k in (1, 2, 3)]), "hann").double().numpy()
        return [c / peak**k for k, c in enumerate(_levelling(images))]

    def apply(self, block: Block, found: list[float] | None) -> None:
        coefficients = found if isinstance(self.beam_hardening, str) else self.beam_hardening
        if coefficients:
            block.sinogram = correct_beam_hardening(block.sinogram, coefficients)
            shown = [float(f"{c:.4g}") for c in coefficients] if found else list(coefficients)
            block.notes.append(f"applied the beam-hardening polynomial {shown}")
        elif found is not None:
            block.warnings.append(
                "beam hardening is not corrected, since the object is not of one material: "
                f"give the coefficients, as {named('beam_hardening')}"
            )


def _levelling(images: np.ndarray) -> list[float]:
    """The rising polynomial of highest degree that makes the images one material, or `[]`."""
    from skimage.filters import threshold_otsu

    images = scipy.ndimage.gaussian_filter(images, (0, 1, 1))
    side = images.shape[1]
    seen = np.hypot(*np.indices((side, side)) - (side - 1) / 2) < 0.48 * side
    for degree in (3, 2):
        image = images[0]
        for _ in range(3):
            solid = image > threshold_otsu(image[seen])
            inside, outside = (
                scipy.ndimage.binary_erosion(part & seen, iterations=3) for part in (solid, ~solid)
            )
            if not inside.any():
                return []
            clear = inside | outside
            fit = np.linalg.lstsq(images[:degree, clear].T, inside[clear] * 1.0, rcond=None)[0]
            image = np.tensordot(fit, images[:degree], 1)
        slopes = np.polynomial.Polynomial([0, *fit]).deriv()(np.linspace(0, 1, 20))
        if slopes.min() > 0.1 * slopes.max() > 0 and image[inside].std() < _UNIFORM:
            return (fit / fit[0]).tolist()
    return []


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
