"""Sums of one-variable polynomials in the step d, and their minima over a box."""

import torch
from torch import Tensor

from ..solvers.bounds import Box

Limits = tuple[Tensor, Tensor]


def limits_of(box: Box | None, x: Tensor) -> Limits:
    """The least and greatest step from x."""
    if box is None:
        return torch.full_like(x, -torch.inf), torch.full_like(x, torch.inf)
    return box.lower - x, box.upper - x


def stepped(x: Tensor, d: Tensor, box: Box | None) -> Tensor:
    """Return x + d. A step to a bound lands on it exactly."""
    if box is None:
        return x + d
    y = torch.where(
        d <= box.lower - x, box.lower, torch.where(d >= box.upper - x, box.upper, x + d)
    )
    return box.clamp(y)


def evaluate(coefficients: Tensor, d: Tensor) -> Tensor:
    """Σₖ coefficients[k] · dᵏ⁺¹, entry by entry."""
    result = coefficients[-1] * d
    for coefficient in coefficients[:-1].flip(0):
        result = (result + coefficient) * d
    return result


def padded(coefficients: Tensor, degree: int) -> Tensor:
    """Append zero coefficients up to that degree."""
    zeros = coefficients.new_zeros(degree - len(coefficients), *coefficients.shape[1:])
    return torch.cat([coefficients, zeros])


def lowest(coefficients: Tensor, limits: Limits) -> Tensor:
    """Find where each polynomial is least. Of several such places, take the farthest from zero."""
    if len(coefficients) == 2 and not (coefficients[1] <= 0).any():
        return (coefficients[0] / (-2 * coefficients[1])).clamp(*limits)
    powers = torch.arange(1, len(coefficients) + 1, device=coefficients.device)
    slopes = coefficients.movedim(0, -1).nan_to_num(0, 0, 0) * powers
    degrees = ((slopes != 0) * powers).amax(-1)
    leading = slopes.gather(-1, (degrees[..., None] - 1).clamp(min=0))[..., 0]
    falls_left, falls_right = leading * (-1) ** degrees < 0, leading < 0
    if ((falls_left & limits[0].isinf()) | (falls_right & limits[1].isinf())).any():
        raise ValueError("the majorizer has no minimum: give bounds, or a positive curvature")

    roots = torch.zeros_like(slopes)  # Of the derivative. A zero stays, as a candidate too.
    for degree in range(2, len(coefficients) + 1):
        rows = slopes[degrees == degree]
        companion = torch.diag_embed(rows.new_ones(len(rows), degree - 2), -1)
        companion[:, :, -1] = -rows[:, : degree - 1] / rows[:, degree - 1, None]
        roots[degrees == degree, : degree - 1] = torch.linalg.eigvals(companion).real
    ends = torch.stack(limits).nan_to_num(0, 0, 0)
    places = torch.cat([ends, roots.movedim(-1, 0).clamp(*limits)])
    values = evaluate(coefficients, places)
    distances = torch.where(values <= values.amin(0), places.abs(), -1)
    return places.gather(0, distances.argmax(0, keepdim=True))[0]
