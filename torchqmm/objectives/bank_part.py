"""A learnt prior's share of the surrogate, in passes that store no filter's response."""

from collections.abc import Callable
from functools import cached_property, partial

from torch import Tensor

from ..kernels.algebra import vectors
from ..kernels.filters.bank import Asked, Swept
from ..operators.filter_bank import FilterBank
from . import coefficients
from .flat import FlatTerm, Later
from .parts import Adding, Part
from .potentials.mixture import Mixture


def is_swept(flat: FlatTerm) -> bool:
    """Whether the term is a learnt prior with one weight and one scale, as `BankPart` needs."""
    if not (type(flat.operator) is FilterBank and type(flat.potential) is Mixture):
        return False
    scale = flat.potential.scale
    return flat.weights is None and not (isinstance(scale, Tensor) and scale.ndim)


class BankPart(Part):
    """A learnt prior at one point. The value, the gradient and the diagonal come from one pass.

    Q is never kept, so a product with W filters x again. For a preconditioner, `field` and
    `spacing` describe the term on `Gradient` that has the same diagonal.
    """

    _product: tuple[Tensor, Tensor] | None = None  # The last v, and W v.

    def _sweep(self, v: Tensor | None, asked: Asked) -> Swept:
        operator, potential = self.flat.operator, self.flat.potential
        assert isinstance(operator, FilterBank) and isinstance(potential, Mixture)
        scale = float(coefficients.at(potential.scale, self.stage))
        gains = self.flat.weight(self.stage) * potential.gains(self.x).detach()
        return operator.sweep(self.x, v, scale, gains, asked)

    def _image(self, v: Tensor, asked: Asked) -> Tensor:
        image = self._sweep(v, asked).image
        assert image is not None
        return image

    @cached_property
    def _here(self) -> tuple[Tensor, Tensor, Tensor]:
        value, gradient, diagonal = self._sweep(None, "gradient")
        assert gradient is not None and diagonal is not None
        return value, gradient, diagonal

    def computed_value(self) -> Tensor:
        return self._here[0]

    def diagonal(self) -> Tensor:
        """The diagonal that W would have if Q were the same all over a filter's window."""
        return self._here[2]

    @cached_property
    def spacing(self) -> tuple[float, ...]:
        operator = self.flat.operator
        assert isinstance(operator, FilterBank)
        axes = {axis for plane in operator.planes for axis in plane}
        return tuple(1.0 if a in axes else float("inf") for a in range(1 - self.x.ndim, 0))

    @property
    def field(self) -> Tensor:
        return self.diagonal() / (2 * self.spacing.count(1.0))

    def norms(self) -> tuple[Later, bool]:
        return lambda: self.flat.operator(self.x).square().sum(1, keepdim=True), False

    def add_gradient(self, out: Tensor | None) -> Tensor:
        return self._here[1].clone() if out is None else out.add_(self._here[1])

    def probe(self, v: Tensor) -> tuple[Later, Adding]:
        energy, product, _ = self._sweep(v, "product")
        assert product is not None
        return energy.clone, lambda out: self.or_zeros(out).add_(product)

    def hessian(self) -> Callable[[Tensor], Tensor]:
        return partial(self._image, asked="hessian")

    def inner(self, left: Tensor, right: Tensor) -> Later:
        if left is right:
            return self._sweep(right, "energy").total.clone
        if self._product is None or self._product[0] is not right:
            self._product = right, self._image(right, "product")
        return vectors.dot(self._product[1], left).clone

    def slope(self, image: Tensor) -> Later:
        return vectors.dot(self._here[1], image).clone
