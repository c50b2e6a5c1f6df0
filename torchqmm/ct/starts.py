"""An image from a few products: to start the solver from, or to stand for what is not solved."""

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ..operators.shapes import Shape
from ..storage.vectors import Vector, generated, lazily
from ..tomography.fbp import fbp
from ..tomography.projector import Projector
from ..tomography.sinograms import FILLING, fill_gaps
from .corrected import Corrected


def level_fbp(block: Corrected, window: str = "ramp") -> Vector:
    """The FBP to show, in which an object that is wider than the detector has no bright rim.

    Views are padded, unless what lies outside the image has been subtracted from them.
    """
    if block.coarse_image is not None:
        return estimate(block, window)
    return block.A.filtered_backward(fbp, _filled(block), window, True)


@torch.no_grad()
def estimate(block: Corrected, window: str) -> Vector:
    """The coarse image, if there is one, with the detail that FBP finds in what that leaves.

    FBP alone fades towards a cone's ends. The error then lies in layers across the axis, which a
    circular orbit hardly sees, and which take dozens of iterations to go.
    """
    if block.coarse_image is None:
        return block.A.filtered_backward(fbp, _filled(block), window)
    A, shape, coarse = block.A, block.operator.in_shape, block.coarse_image.to(block.device)

    def enlarged(span: range) -> Tensor:
        return _enlarged(coarse, shape, span)

    start = generated(enlarged, block.sinogram, shape=shape, axis=0)
    unexplained = lazily(_unexplained, A.forward(start), block.sinogram, block.weights)
    return lazily(Tensor.add_, A.filtered_backward(fbp, unexplained, window), start)


def _filled(block: Corrected) -> Vector:
    A = block.operator
    views = -1 - len(A.geometry.detector_shape) if isinstance(A, Projector) else None
    return lazily(fill_gaps, block.sinogram, block.weights, views, scratch=FILLING)


def _unexplained(image: Tensor, sinogram: Tensor, weights: Tensor) -> Tensor:
    return image.neg_().add_(sinogram).mul_(weights > 0)


def _enlarged(coarse: Tensor, shape: Shape, span: range) -> Tensor:
    """That span along the first axis of the coarse image, interpolated linearly to that shape."""
    places = (torch.tensor(span).to(coarse) + 0.5) * len(coarse) / shape[0] - 0.5
    places = places.clamp(0, len(coarse) - 1)
    below, share = places.long(), places.frac().view(-1, *[1] * (coarse.ndim - 1))
    layers = coarse[below].lerp(coarse[places.ceil().long()], share)
    mode = "bilinear" if coarse.ndim == 3 else "linear"
    return interpolate(layers[:, None], shape[1:], mode=mode)[:, 0]
