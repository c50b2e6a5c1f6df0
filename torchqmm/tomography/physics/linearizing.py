"""Turn what a tube's beam measured into the paths that the open beam's attenuation would give.

A guide image tells what each ray is made of, and the ray's own value tells how much. The weights
follow the same curve. So weighted least squares on the result is the quadratic that fits the
polychromatic data term at the measured values, and every preset and storage can take it.
"""

from torch import Tensor
from torch.nn.functional import pad

from ...storage.vectors import Vector, commit, lazily, run
from ..fbp import fbp
from ..projector import Projector
from ..sinograms import FILLING, fill_gaps
from ..windows import Windows
from .beam import Beam
from .composition import Composition
from .polychromy import Polychromy

_ROUNDS = 3  # So many times is the guide made anew.
_THIN = 1e-3  # A ray with a shorter path in the guide is taken to cross the host.
# An edge that partly fills a bin errs by about this times the square of the step across it.
_PARTIAL_VOLUME = 0.3
_SCRATCH = 10  # Copies of a slab that a pass holds.


def linearized(
    A: Windows, sinogram: Vector, weights: Vector, model: Polychromy
) -> tuple[Vector, Vector]:
    """The paths and their weights."""
    assert isinstance(A.operator, Projector)
    (beam, composition, noise, _), views = model, -1 - len(A.operator.geometry.detector_shape)
    # At first all is taken for the densest material, which so gets nearly its right level.
    absorption: Vector = composition.absorptions[-1]
    for _ in range(_ROUNDS if len(composition.levels) > 1 else 0):
        given = sinogram, weights, absorption, beam, views
        paths = lazily(_filled_paths, *given, scratch=max(FILLING, _SCRATCH))
        guide = commit(A.filtered_backward(fbp, commit(paths), "hann", True))
        absorption = absorption_along(A, guide, composition)
    return run(_weighted, sinogram, weights, absorption, beam, noise, scratch=_SCRATCH)


def absorption_along(A: Windows, image: Vector, composition: Composition) -> Vector:
    """The photoelectric share of each ray's path through the image."""
    part, whole = (
        A.forward(commit(lazily(function, image, scratch=4)))
        for function in (composition.photoelectric, composition.matter)
    )
    return lazily(_share, part, whole, composition)


def _share(part: Tensor, whole: Tensor, composition: Composition) -> Tensor:
    shares = composition.absorptions
    part = part.clamp(min=0).add_(_THIN * shares[composition.host])
    return part.div_(whole.clamp(min=0).add_(_THIN)).clamp_(min(shares), max(shares))


def _filled_paths(
    sinogram: Tensor, weights: Tensor, absorption: Tensor | float, beam: Beam, views: int
) -> Tensor:
    return fill_gaps(beam.paths(sinogram, absorption)[0], weights, views)


def _weighted(
    sinogram: Tensor, weights: Tensor, absorption: Tensor | float, beam: Beam, noise: float
) -> tuple[Tensor, Tensor]:
    paths, slopes = beam.paths(sinogram, absorption)
    steps = steps_beside(paths, weights > 0).mul_(slopes)
    return paths, lowered_at_edges(weights, steps, noise).mul_(slopes.square_())


def lowered_at_edges(weights: Tensor, steps: Tensor, noise: float) -> Tensor:
    """The weights of measured values that have those steps beside them."""
    errors = steps.square().mul_(_PARTIAL_VOLUME / noise)
    return weights / errors.square_().mul_(weights).add_(1)


def steps_beside(paths: Tensor, known: Tensor) -> Tensor:
    """The larger of the differences between each value and the known ones in the bins beside it.

    An edge between two rows makes no streak. All views see it, so it would be left without data.
    """
    steps = pad(paths.diff().abs_().mul_(known[..., 1:] & known[..., :-1]), (1, 1))
    return steps[..., 1:].maximum(steps[..., :-1])
