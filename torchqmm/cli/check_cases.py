"""What `torchqmm check` tries: small problems of ragged sizes, which need every kernel."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..kernels.runtime.gpu import random_like
from ..objectives.learnt import Learnt
from ..objectives.nonlinear import Nonlinear, Smooth
from ..objectives.potentials.catalogue import Huber, Lorentzian, SmoothedIdentity
from ..objectives.terms import Objective, Term
from ..operators.base import LinearOperator
from ..operators.convolution import Convolution
from ..operators.framelet import Framelet
from ..operators.gradient import Gradient
from ..operators.identity import Identity
from ..operators.patch_dst import PatchDST
from ..operators.wavelet import Wavelet
from ..solvers.methods.qmm import QMM
from ..solvers.solve import solve
from ..solvers.stopping import FixedCount, Stationarity
from ..tomography.fbp import fbp
from ..tomography.geometry import ConeBeam, FanBeam, ParallelBeam
from ..tomography.projector import Model, Projector

BATCH = 5


def turn(views: int) -> Tensor:
    return torch.arange(views, dtype=torch.float64, device="cpu") * 2 * math.pi / views


def parallel(model: Model) -> Projector:
    """A parallel beam, half of whose rays run along the pixels' edges."""
    return Projector(ParallelBeam(turn(4), 9, 1.5), (10, 13), model=model, storage="matrix-free")


def fan(model: Model) -> Projector:
    geometry = FanBeam(turn(3) + 0.2, 17, 1.3, 20, 31, 0.4)
    return Projector(geometry, (11, 12), (1.0, 0.8), model, storage="matrix-free")


def cone(model: Model, tilt: float = 0.0) -> Projector:
    geometry = ConeBeam(turn(3) + 0.2, (3, 9), 1.4, 14, 22, tilt=tilt)
    return Projector(geometry, (3, 5, 7), (1.2, 1.0, 0.9), model)


OPERATORS: dict[str, Callable[[], LinearOperator]] = {
    "parallel, line": partial(parallel, "line"),
    "parallel, fourier": partial(parallel, "fourier"),
    "fan, linear": partial(fan, "linear"),
    "fan, strip": partial(fan, "strip"),
    "fan, separable": partial(fan, "separable"),
    "cone, line": partial(cone, "line"),
    "cone, separable": partial(cone, "separable"),
    "tilted cone, separable": partial(cone, "separable", 0.1),
    "Framelet": lambda: Framelet((5, 7), 1),
    "Wavelet": lambda: Wavelet((5, 6), "db2", 1),
    "Convolution, separable": lambda: Convolution((9, 15), [[1, 2, 4], [2, 4, 8]]),
    "Convolution": lambda: Convolution((9, 15), [[1, 2, 4], [5, 3, 1]]),
    "PatchDST": lambda: PatchDST((11, 13), 4, 2),
}


def products(make: Callable[[], LinearOperator], like: Tensor) -> Iterator[Tensor]:
    A = make().to(like.device)
    yield A(random_like(like, BATCH, *A.in_shape))
    yield A.adjoint(y := random_like(like, BATCH, *A.out_shape))
    yield A.gram_diagonal(y)


def filtered(make: Callable[[], Projector], like: Tensor) -> Iterator[Tensor]:
    """Yield a filtered backprojection, and the gradient through it."""
    A = make()
    with torch.enable_grad():
        x = fbp(A, y := random_like(like, BATCH, *A.out_shape).requires_grad_())
        (gradient,) = torch.autograd.grad(x, y, random_like(like, *x.shape))
    yield from (x.detach(), gradient)


def scan(like: Tensor, weight: float | Tensor = 0.3) -> Objective:
    A = fan("linear").to(like.device)
    y = A(random_like(like, 2, *A.in_shape) - 0.3)
    return Term(A, y) + Term(Gradient(A.in_shape), None, SmoothedIdentity(0.2), weight)


def picture(like: Tensor) -> Objective:
    blur = OPERATORS["Convolution, separable"]().to(like.device)
    fit = Term(blur, random_like(like, *blur.out_shape), Huber(0.5))
    return fit + Term(Framelet(blur.in_shape, 1), None, Lorentzian(0.3), 2.0)


def textured(like: Tensor) -> Objective:
    noisy = random_like(like, 3, 5, 9)
    return (Term(Identity(noisy.shape), noisy) + Learnt(noisy.shape, 0.3)).to(like.device)


def iterate(make: Callable[[Tensor], Objective], like: Tensor, **options: Any) -> Iterator[Tensor]:
    options.setdefault("max_iter", 3)
    yield solve(make(like), **options).x


def differentiated(like: Tensor) -> Iterator[Tensor]:
    """Yield a solution, and its gradient with respect to the strength."""
    data, edges = random_like(like, 1, 14), Gradient((1, 14))
    with torch.enable_grad():
        weight = like.new_tensor(0.1, requires_grad=True)
        fit = Term(Convolution((1, 14), [[1.0]]).to(like.device), data)
        f = fit + Term(edges, None, SmoothedIdentity(0.5), weight)
        x = solve(f, stop=Stationarity(1e-5)).x
        (gradient,) = torch.autograd.grad(x.square().sum(), weight)
    yield from (x.detach(), gradient)


def nonlinear(like: Tensor) -> Iterator[Tensor]:
    """Yield a fit of two unknowns for each pixel, and then one with a smooth regularizer too."""

    def model(x: Tensor) -> Tensor:
        return torch.stack([x[0] + x[1] ** 3, x[1].exp()])

    start = random_like(like, 2, 3, 5)
    fit = Nonlinear(model, start.shape, model(1 - start))
    yield solve(fit, start, bounds=(0, None), max_iter=1).x
    yield solve(fit + Smooth(lambda x: x.cosh().sum(), start.shape), start, max_iter=1).x


RUNS: dict[str, Callable[[Tensor], Iterator[Tensor]]] = {
    "FBP and its gradient": partial(filtered, partial(fan, "line")),
    "FDK and its gradient": partial(filtered, partial(cone, "line")),
    "CT, x ≥ 0": partial(iterate, scan, bounds=(0, None)),
    "CT by QMM": partial(iterate, scan, method=QMM(FixedCount(3)), max_iter=1),
    "deblurring": partial(iterate, picture),
    "a solve and its gradient": differentiated,
    "the learnt prior": partial(iterate, textured),
    "nonlinear terms": nonlinear,
}
