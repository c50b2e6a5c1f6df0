"""What an operator can tell a solver about itself."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What `LinearOperator.traits` returns. Each changes how fast a solve is, never its minimum.

    >>> blur = tq.Traits(spectrum=lambda down, across: (-40 * (down**2 + across**2)).exp())

    Attributes:
        costly: Products take most of an iteration, and work in float32 whatever the problem's
            precision. A float64 run then applies the operator to changes only, in float32.
        spectrum: How the response of AᵀA varies, up to a factor, with the frequencies down and
            across the last two axes. They are in cycles per pixel, and broadcast against each
            other. The default preconditioner evens it out, and a continuation step lasts longer.
        concentration: How many times above that response its peaks are, where AᵀA sees only some
            of the frequencies of each size.
        inverse: A rough inverse, for about the cost of a product, from `(batch, *out_shape)` to
            `(batch, *in_shape)`. From the default start, the first step goes along it.
    """

    costly: bool = False
    spectrum: Callable[[Tensor, Tensor], Tensor] | None = None
    concentration: float = 1.0
    inverse: Callable[[Tensor], Tensor] | None = None

    def __post_init__(self) -> None:
        if not 0 < self.concentration < math.inf:
            raise ValueError(f"concentration must be a positive number, not {self.concentration}")
