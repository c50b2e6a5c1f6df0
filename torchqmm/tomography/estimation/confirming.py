"""Whether a model predicts views that an image was not made from better than a linear one does."""

from torch import Tensor
from torch.nn.functional import avg_pool1d

from ...objectives.potentials.catalogue import SmoothedIdentity
from ...objectives.terms import Term
from ...operators.gradient import Gradient
from ...progress import reporting
from ...solvers.solve import solve
from ...solvers.stopping import StepSize
from ..fbp import fbp
from ..physics.linearizing import absorption_along, linearized, lowered_at_edges, steps_beside
from ..physics.polychromy import Polychromy
from ..physics.scatter import primary, taken_for_air, with_scatter
from ..small_slice import SmallSlice
from ..windows import Windows
from .shadows import Shadows
from .spectrum import Fitted

_ITERATIONS = 15
_FLATTENED = 0.1  # Total variation removes this contrast, as a share of the host's level.
_POOLED = 4  # Errors are averaged over so many bins: hardening is broad, and noise is not.


def held_out_errors(
    small: SmallSlice, fitted: Fitted, shadows: Shadows, model: Polychromy
) -> tuple[float, float]:
    """The mean error in the odd views of an image of the even ones: linear, and with the model."""
    even, odd = (small.projector.cropped([], slice(first, None, 2)) for first in (0, 1))
    known, wanted = small.sinogram[::2], small.sinogram[1::2]
    # Neither predicts the bins that an edge of metal partly fills, so those count little.
    measured = small.known.float()
    trusted = lowered_at_edges(measured, steps_beside(small.sinogram, small.known), model.noise)
    haze, ends = shadows.on_slice(fitted.haze, small)
    in_air, composition = taken_for_air(ends, fitted.air), fitted.composition

    def solved(data: Tensor, weights: Tensor) -> Tensor:
        contrast = _FLATTENED * composition.levels[composition.host]
        strength = contrast * float(even.gram_diagonal(weights).mean())
        smooth = Term(Gradient(even.in_shape), None, SmoothedIdentity(0.1 * contrast), strength)
        f, start = Term(even, data, weight=weights) + smooth, fbp(even, data, "hann")
        with reporting(False):
            return solve(f, start, bounds=(0, None), stop=StepSize(1e-12), max_iter=_ITERATIONS).x

    def error(predicted: Tensor) -> float:
        return float(avg_pool1d((predicted - wanted) * trusted[1::2], _POOLED).abs().mean())

    integrals = -primary(known.neg().exp(), haze[::2], in_air[::2]).log()
    image = solved(*linearized(Windows(even), integrals, measured[::2], model))
    absorption = absorption_along(Windows(odd), image, composition)
    light = fitted.beam.measured(odd(image), absorption)[0].neg().exp()
    modelled = -with_scatter(light, haze[1::2], in_air[1::2]).log()
    return error(odd(solved(known, trusted[::2]))), error(modelled)
