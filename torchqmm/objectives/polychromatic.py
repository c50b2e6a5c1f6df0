"""The data term of a beam of many energies."""

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from ..operators.base import LinearOperator, keep, require_operators
from ..tensors import as_tensor
from .coefficients import Coefficient
from .nonlinear import Nonlinear
from .potentials.base import Potential


class Polychromatic(Nonlinear):
    """Σ weight · θ(|p − data|), with p = −ln(Σₑ sₑ exp(−Σₘ μₘₑ A xₘ) + scatter): a tube's beam.

    Each xₘ is how much of material m a voxel holds, in units of the density that μ is given for.
    The model is that of Elbakri and Fessler (2002), "Statistical image reconstruction for
    polyenergetic X-ray computed tomography". As for any `Nonlinear` term, f never rises.
    For a scan whose spectrum is not known, `tq.ct.reconstruct` fits one, given `materials`.

    >>> spectrum, attenuations = torch.tensor([0.5, 0.5]), torch.tensor([2.0, 0.5])
    >>> data = -(spectrum @ (-attenuations[:, None] * torch.tensor([1.0, 3.0])).exp()).log()
    >>> f = tq.Polychromatic(tq.Identity((2,)), data, spectrum, attenuations)
    >>> tq.solve(f).x.round(decimals=3)
    tensor([1., 3.])

    Args:
        A: The projector.
        data: −ln(counts / blank), shaped like its output, after any batch dimensions.
        spectrum: The signal that each energy gives in the open beam, up to a factor.
        attenuations: `(energies,)` for one material, whose x is shaped like A's input; or
            `(materials, energies)`, and x then has the materials along a first axis.
        scatter: The scattered signal over the blank: a number, or a tensor shaped like A's output.
        potential: θ; by default `Square()`.
        weight: As for a `Term`. The counts are the inverse variances.
    """

    def __init__(
        self,
        A: LinearOperator,
        data: Tensor | ArrayLike,
        spectrum: Tensor | ArrayLike,
        attenuations: Tensor | ArrayLike,
        scatter: float | Tensor | ArrayLike = 0.0,
        *,
        potential: Potential | None = None,
        weight: Coefficient = 1.0,
    ) -> None:
        require_operators(A)
        beam = _Beam(A, spectrum=spectrum, attenuations=attenuations, scatter=scatter)
        shape = (*beam.attenuations.shape[:-1], *A.in_shape)
        super().__init__(beam, shape, data, potential, weight, batched=True)


class _Beam(nn.Module):
    """Takes the materials to the line integrals that would be measured."""

    spectrum: Tensor
    attenuations: Tensor
    scatter: Tensor

    def __init__(self, A: LinearOperator, **given: float | Tensor | ArrayLike) -> None:
        super().__init__()
        self.A = A
        for name, each in given.items():
            values = as_tensor(each, name)
            if values.is_complex() or not (values.isfinite() & (values >= 0)).all():
                raise ValueError(f"the {name} must be real, finite and not negative")
            keep(self, name, values)
        energies, tables = tuple(self.spectrum.shape), tuple(self.attenuations.shape)
        if len(energies) != 1 or len(tables) > 2 or tables[-1:] != energies:
            raise ValueError(
                "give the spectrum as (energies,), and the attenuations likewise or as "
                f"(materials, energies); they are {energies} and {tables}"
            )
        if not self.spectrum.any():
            raise ValueError("the spectrum is zero at every energy")
        sizes = zip(self.scatter.shape[::-1], A.out_shape[::-1], strict=False)
        if self.scatter.ndim > len(A.out_shape) or any(n not in (1, m) for n, m in sizes):
            raise ValueError(
                f"the scatter must broadcast to {A.out_shape}; it is {tuple(self.scatter.shape)}"
            )
        self._has_scatter = self.scatter.requires_grad or bool(self.scatter.any())

    def forward(self, x: Tensor) -> Tensor:
        paths, tiny = self.A(x), torch.finfo(x.dtype).tiny
        spectrum, tables = self.spectrum.to(x), self.attenuations.to(x)
        if tables.ndim == 1:
            exponents = paths[..., None] * tables
        else:
            exponents = paths.movedim(-1 - len(self.A.out_shape), -1) @ tables
        shares = (spectrum / spectrum.sum() + tiny).log()
        light = (shares - exponents).logsumexp(-1)
        return -light.logaddexp((self.scatter.to(x) + tiny).log()) if self._has_scatter else -light
