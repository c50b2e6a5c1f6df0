"""`QuasiNewton`'s iteration, pass by pass. Its iterates are those of the run in memory.

Slabs meet in every product and every sum, so there is no seam, and the objective never rises.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...kernels.algebra import steps
from ...kernels.algebra.vectors import dot
from ...objectives.sum_point import SumPoint
from ..methods import line
from ..methods.quasi_newton import learnt_gain
from ..preconditioners import Model, sampling_stride
from ..stopping import norms_of
from .directions import bent, inverse, jacobi, two_loops
from .passes import Share
from .problem import along
from .products import Source
from .state import Here, State, Sums, as_row


class Iteration(Here):
    def start(self, x: Source | None, stage: int | None) -> tuple[State, Sums]:
        problem, products, shape = self.problem, self.products, self.problem.operator.in_shape

        def clamped(own: range) -> Share:
            values = torch.zeros(1, len(own), *shape[1:]) if x is None else x(own)[None]
            values = values.to(self.passes.device, products.dtype)
            values = values.clamp_(*problem.limits(own, values))
            return Share({"x": values[0]}, {"size": values.abs().amax()})

        moved = self.on_slices("start", clamped)["size"] > 0
        self.now = replace(self.now, x=f"{self.name}start.x", stage=stage, cold=x is None)
        image = products.forward(f"{self.name}image", self.passes[self.now.x]) if moved else None

        def residual(own: range) -> Tensor:
            data = problem.data(own).to(self.passes.device)
            return -data if image is None else image(own).to(data) - data

        return self._arrive(residual, None, 0.0, stage, rebuild=True)

    def step(
        self, memory: int, stage: int | None, rebuild: bool, shortcut: bool
    ) -> tuple[State, Sums]:
        """With `shortcut`, along the operator's rough inverse."""
        now, name = self.now, "direction"
        sums = bent(self, name, *(inverse(self) if shortcut else two_loops(self)))
        if not (line.still_descends(*sums["slopes"]) and sums["slopes"][1] <= 0):
            sums = bent(self, name := "plain", jacobi(self), [])
        # The oldest pair makes room for the new one.
        lost = max(0, len(now.pairs) + 1 - memory)
        self.passes.discard(*(each for pair in now.pairs[:lost] for each in (pair[0], pair[2])))
        self.now = now = replace(
            now,
            cold=False,
            pairs=now.pairs[lost:],
            products=[row[lost:] for row in now.products[lost:]],
        )

        direction = f"{self.name}{name}.d"
        image = self.products.forward(f"{self.name}image", self.passes[direction])

        def on_line(own: range) -> Share:
            point = self.fit(now.residual, own)
            return Share(sums={"line": along(point, image(own)[None].to(point.x))})

        values, slopes, curvatures = (sums["line"] + self.on_lines("line", on_line)["line"])[
            ..., None
        ]
        bounded = self.problem.bounds(range(1)) is not None
        chosen, ideal = line.choose_length(
            [*values], [*slopes], lambda: [*curvatures], self.products.dtype, bounded
        )
        length = 1.0 if chosen is None else float(chosen)

        def residual(own: range) -> Tensor:
            before = self.read(now.residual, own)[0]
            return before.add_(image(own).to(before), alpha=length)

        new, sums = self._arrive(residual, direction, length, stage, rebuild)
        if shortcut:
            return new, sums
        new = replace(new, gain=float(learnt_gain(torch.tensor(now.gain).double(), ideal)))
        column, dots = sums["column"].tolist(), sums["dots"].tolist()
        if not column[-1] > 0:  # Such a pair would make the matrix indefinite.
            return replace(new, dots=dots[:-1]), sums
        rows = [*now.products, [0.0] * len(now.pairs)]
        return replace(
            new,
            pairs=[*now.pairs, (direction, length, f"{self.name}gradient.change")],
            products=[[*row, entry] for row, entry in zip(rows, column, strict=True)],
            dots=dots,
        ), sums

    def _arrive(
        self,
        residual: Source,
        direction: str | None,
        length: float,
        stage: int | None,
        rebuild: bool,
    ) -> tuple[State, Sums]:
        """Take the step, and measure the new point."""
        now, problem, products, name = self.now, self.problem, self.products, self.name

        def keep(own: range) -> Share:
            values = residual(own)
            return Share({"r": values}, {"value": problem.fit(own).point_at(values)[0].value[0]})

        misfit = self.on_lines("residual", keep)["value"]
        self.passes.discard(f"{name}image.out")
        made: dict[str, Any] = {key: f"{name}gradient.{key}" for key in ("x", "gradient", "free")}
        new = replace(now, **made, residual=f"{name}residual.r", stage=stage)
        fit = partial(self.fit, new.residual)
        if direction is None or (rebuild and not fit(range(1)).parts[0].flat.quadratic):
            products.diagonal(f"{name}stiffness", lambda own: fit(own).parts[0].q[0])
            new = replace(new, stiffness=f"{name}stiffness.out")
        if rebuild:
            new = replace(new, frozen=new.x, frozen_stage=stage)
        products.adjoint(f"{name}back", lambda own: fit(own).gradient[0])

        sums = self.on_slices("gradient", partial(self._measure, new, direction, length))
        self.passes.discard(f"{name}back.out")
        sums["values"] = sums["values"] + misfit
        means = (sums["means"][1:] / sums["means"][0]).tolist() if rebuild else now.means
        return replace(new, means=means, value=float(sums["values"][0])), sums

    def _measure(self, new: State, direction: str | None, length: float, own: range) -> Share:
        now, problem = self.now, self.problem
        wide, inner = problem.around(own)
        x = earlier = self.read(now.x, wide)
        if direction is not None:
            d = self.read(direction, wide)
            x = steps.move(earlier, x.new_tensor([length]), d, problem.limits(wide, x))
        point, back = problem.point(x, now.stage), self.read(f"{self.name}back.out", own)
        arrays, gradient = {}, point.gradient[:, inner].add_(back)
        before = gradient if direction is None else self.read(now.gradient, own)
        if direction is not None:
            arrays["change"] = (gradient - before).mul_(self.read(now.free, own))
        if new.stage != now.stage:
            point = point.staged(new.stage)
            gradient = back.add(problem.point(x, new.stage).gradient[:, inner])
        del back

        sums = {"values": _values(point)}
        if (shared := problem.overlap(own, wide)) is not None:
            sums["values"] -= _values(problem.point(x[:, shared], new.stage))
        rebuilt = new.frozen == new.x
        model = self.model(new, wide, point if rebuilt else None)
        if rebuilt:
            sums["means"] = self._sampled(model, own, inner)
        x, diagonal = x[:, inner], model.diagonal()[:, inner]
        del point, model
        free, projected, measures = steps.measure(
            x, gradient, diagonal, problem.limits(own, x), (earlier[:, inner], before)
        )
        assert free is not None
        sums |= {"measures": measures[:, 0], "norms": norms_of(x)[:, 0]}
        if direction is not None:
            against, found = (arrays["change"], projected), []
            for name, taken, _ in [*now.pairs, (direction, length, "")]:
                s = d[:, inner] if name == direction else self.read(name, own)
                found.append(taken * as_row([dot(s, each) for each in against]))
            sums["column"], sums["dots"] = torch.stack(found, 1)
        arrays |= {"x": x, "gradient": gradient, "free": free.to(torch.uint8)}
        return Share({key: values[0] for key, values in arrays.items()}, sums)

    def _sampled(self, model: Model, own: range, inner: slice) -> Tensor:
        """How many of the entries that a run in memory samples lie here, and the sums over them."""
        slices, *plane = self.problem.operator.in_shape
        size = math.prod(plane)
        stride = min(size, sampling_stride(slices * size))
        some = slice(-own.start * size % stride, None, stride)
        means = as_row(model.means(lambda v: v[:, inner].flatten(1)[:, some]))
        return len(range(len(own) * size)[some]) * torch.cat([means.new_ones(1), means])


def _values(point: SumPoint) -> Tensor:
    """At its stage, and at the end of continuation."""
    return torch.cat([point.value, point.staged(None).value])
