"""Refuse a second derivative that autograd would silently get wrong.

Torch's `once_differentiable` lets one through unless the first cotangent itself has a graph.
"""

from typing import Any

import torch
from torch import Tensor


def first_order_only(value: Tensor, message: str) -> Tensor:
    """The value, whose gradient raises a `NotImplementedError` if it is differentiated."""
    return _FirstOrder.apply(value, message)


def final(gradient: Tensor, message: str, *sources: Tensor) -> Tensor:
    """The gradient, which raises likewise on the way to anything that the sources depend on."""
    return _Final.apply(gradient, message, *sources)


class _FirstOrder(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, message: str) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        value, ctx.message = inputs
        ctx.save_for_backward(value)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        return final(cotangents[0], ctx.message, *ctx.saved_tensors), None


class _Final(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(gradient: Tensor, message: str, *sources: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.message = inputs[1]

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        raise NotImplementedError(ctx.message)
