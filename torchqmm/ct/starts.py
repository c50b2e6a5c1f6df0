"""An image from a few products: to start the solver from, or to stand for what is not solved."""

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ..operators.shapes import Shape
from ..tomography.fbp import fbp
from ..tomography.filtering import is_circular
from ..tomography.preparation import Prepared, facts_of
from ..tomography.projector import Projector
from ..tomography.sinograms import fill_gaps


@torch.no_grad()
def estimate(block: Prepared, window: str) -> Tensor | None:
    """The coarse image, if there is one, with the detail that FBP finds in what that leaves.

    FBP alone fades towards a cone's ends. The error then lies in layers across the axis, which a
    circular orbit hardly sees, and which take dozens of iterations to go.
    """
    A = block.operator
    if not isinstance(A, Projector) or not is_circular(A.geometry):
        return None
    if (coarse := facts_of(block).coarse_image) is None:
        return fbp(A, fill_gaps(block.sinogram, block.weights), window)
    start = enlarged(coarse, A.in_shape, range(A.in_shape[0]))
    return start.add_(fbp(A, A(start).neg_().add_(block.sinogram).mul_(block.weights > 0), window))


def enlarged(rough: Tensor, shape: Shape, first_axis: range) -> Tensor:
    """That span of it, interpolated linearly."""
    places = (torch.tensor(first_axis).to(rough) + 0.5) * len(rough) / shape[0] - 0.5
    places = places.clamp(0, len(rough) - 1)
    below, share = places.long(), places.frac().view(-1, *[1] * (rough.ndim - 1))
    layers = rough[below].lerp(rough[places.ceil().long()], share)
    return interpolate(
        layers[:, None], shape[1:], mode="bilinear" if rough.ndim == 3 else "linear"
    )[:, 0]
