"""The directions of a streamed iteration. Each is an array, and what it takes of earlier ones."""

import torch
from torch import Tensor

from ...kernels.algebra import steps
from ...kernels.algebra.vectors import dot
from .passes import Share
from .problem import along
from .state import POLYNOMIAL, Here, Sums, as_row


def two_loops(here: Here) -> tuple[str, list[float]]:
    """The preconditioned middle of the recursion, and what it takes of each direction."""
    now, count = here.now, len(here.now.pairs)
    products = torch.tensor(now.products, dtype=torch.float64).view(count, count)
    first = torch.linalg.solve(products, torch.tensor(now.dots, dtype=torch.float64))

    def task(own: range) -> Share:
        wide, inner = here.problem.around(own, POLYNOMIAL)
        v, free = here.read(now.gradient, wide), here.read(now.free, wide)
        means = [v.new_tensor([mean]) for mean in now.means]
        scaling = here.model(now, wide).scaling(means, v.dtype)
        changes = [here.read(change, wide) for *_, change in now.pairs]
        v *= free
        for change, share in zip(changes, first.tolist(), strict=True):
            v.sub_(change, alpha=share)
        middle = scaling(v, free)[:, inner].mul_(-now.gain)
        dots = as_row([dot(change[:, inner], middle) for change in changes])
        return Share({"out": middle[0]}, {"dots": dots})

    right = products.diagonal() * first + here.on_slices("middle", task)["dots"]
    return f"{here.name}middle.out", (-torch.linalg.solve(products.mT, right)).tolist()


def inverse(here: Here) -> tuple[str, list[float]]:
    def misfit(own: range) -> Tensor:
        point = here.fit(here.now.residual, own)
        return torch.where(point.parts[0].q > 0, -point.x, 0)[0]

    name = f"{here.name}inverse"
    here.products.backward(name, misfit, lambda A, y: A.traits().inverse(y[None])[0])
    return f"{name}.out", []


def jacobi(here: Here) -> str:
    def task(own: range) -> Share:
        wide, inner = here.problem.around(own)
        diagonal = here.model(here.now, wide).diagonal()[:, inner]
        return Share({"out": (-here.read(here.now.gradient, own) / diagonal)[0]})

    here.on_slices("jacobi", task)
    return f"{here.name}jacobi.out"


def bent(here: Here, name: str, middle: str, shares: list[float]) -> Sums:
    """Bend it into the bounds, and see what the regularizer does along it."""
    now, problem = here.now, here.problem

    def task(own: range) -> Share:
        wide, inner = problem.around(own)
        d = here.read(middle, wide)
        for (direction, length, _), share in zip(now.pairs, shares, strict=False):
            d.add_(here.read(direction, wide), alpha=share * length)
        x, gradient, free = (here.read(each, wide) for each in (now.x, now.gradient, now.free))
        before = dot(gradient.mul_(free)[:, inner], d[:, inner])
        d = steps.bend(x, d, gradient, free, problem.limits(wide, x))[0]
        slopes = torch.cat([dot(gradient[:, inner], d[:, inner]), before])
        del gradient, free
        sums = along(problem.point(x, now.stage), d)
        if (shared := problem.overlap(own, wide)) is not None:
            sums -= along(problem.point(x[:, shared], now.stage), d[:, shared])
        return Share({"d": d[0, inner]}, {"slopes": slopes, "line": sums})

    sums = here.on_slices(name, task)
    here.passes.discard(middle)
    return sums
