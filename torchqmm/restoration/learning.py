"""Learn the sparse factor S of `PatchDST`, after Ravishankar and Bresler (2013)."""

import math
from collections.abc import Iterable
from pathlib import Path

import torch
from torch import Tensor

from .. import archive
from ..kernels.algebra.vectors import largest
from ..operators.patch_dst import PatchDST
from ..solvers.stopping import require_count
from ..tensors import as_floats, takes_arrays

_KIND, _FORMAT = "transform", 1
_MOST_PATCHES = 50_000  # A sample of this size bounds the time and the memory.
_WORST_CONDITION = 10.0  # The solves that use a worse transform would be slow.


def learn_transform(
    images: Iterable[Tensor],
    patch: int = 8,
    *,
    coefficients: int | None = None,
    density: float = 0.25,
    conditioning: float = 5e-4,
    iterations: int = 100,
) -> Tensor:
    """Learn the matrix S under which mean-free patches of the images are nearly sparse.

    It lowers ‖S Z − X‖² + λ (‖S‖² − ln |det S|), for the DCTs Z of half-overlapping patches, by
    turns: keep the largest entries of each column of X, solve for S, keep its largest entries.
    The result is scaled so that its rows have a mean square norm of one, like the DCT's.

    Args:
        images: Each `(rows, columns)` or `(channels, rows, columns)`, on any scale.
        patch: The side of a patch.
        coefficients: How many a patch may keep; by default one in six.
        density: The fraction of S that may be nonzero.
        conditioning: λ over ‖Z‖². It is raised if S's condition number would pass 10.
        iterations: How many turns.
    """
    require_count(patch, "patch", 2)
    size = patch**2
    kept = max(1, round(size / 6)) if coefficients is None else coefficients
    if not (1 / size <= density <= 1 and 1 <= kept < size and conditioning > 0):
        raise ValueError(
            f"need 1/{size} <= density <= 1, 1 <= coefficients < {size} and conditioning > 0"
        )
    Z = _training_patches(images, patch)
    with torch.no_grad():
        while True:
            S = _alternate(Z, kept, int(density * size**2), conditioning, iterations)
            if torch.linalg.cond(S) <= _WORST_CONDITION:
                return S * math.sqrt(size) / S.norm()
            if conditioning > 10:
                raise ValueError("so sparse an S is ill conditioned on these images: raise density")
            conditioning *= 2


def _training_patches(images: Iterable[Tensor], patch: int) -> Tensor:
    """The matrix Z, of norm one. Each column is the DCT of one patch without its mean."""
    found, generator = [], torch.Generator().manual_seed(0)

    def sample(rows: Tensor) -> Tensor:
        return rows[torch.randperm(len(rows), generator=generator)[:_MOST_PATCHES]]

    for given in [images] if getattr(images, "ndim", None) == 2 else images:
        image = as_floats(given, "an image")
        if image.ndim < 2 or min(image.shape[-2:]) < patch:
            raise ValueError(
                f"an image of {tuple(image.shape)} holds no patch of {patch} × {patch}"
            )
        cover = PatchDST(image.shape[-2:], patch, max(1, patch // 2))
        found.append(sample(cover(image.detach().cpu().double()).movedim(-3, -1).flatten(0, -2)))
    if not found or not all(rows.isfinite().all() for rows in found):
        raise ValueError("learning needs at least one image, and finite values")
    Z = sample(torch.cat(found)).T.contiguous()
    level, Z[0] = Z.norm(), 0
    if not Z.norm() > 1e-9 * level:
        raise ValueError("the images are flat, so there is nothing to learn from them")
    return Z / Z.norm()


def _alternate(Z: Tensor, kept: int, nonzeros: int, weight: float, iterations: int) -> Tensor:
    S = eye = torch.eye(len(Z), dtype=Z.dtype)
    whitener = torch.linalg.cholesky(Z @ Z.T + weight * eye).inverse()
    for _ in range(iterations):
        # For fixed codes the best S has a closed form, in the SVD of this product.
        U, sigma, Vh = torch.linalg.svd(whitener @ (Z @ largest(S @ Z, kept, 0).T))
        S = (Vh.T * (sigma + (sigma**2 + 2 * weight).sqrt()) / 2) @ U.T @ whitener
        S = largest(S.flatten(), nonzeros, 0).view(S.shape)
    return S


@takes_arrays("sparse")
def save_transform(path: str | Path, sparse: Tensor) -> None:
    """Write S atomically, as a NumPy archive with a format version."""
    archive.save(path, _KIND, _FORMAT, {"sparse": sparse})


def load_transform(path: str | Path) -> Tensor:
    """Read the matrix S that `save_transform` wrote."""
    sparse = archive.load(path, _KIND, _FORMAT).get("sparse")
    size = math.isqrt(len(sparse)) ** 2 if isinstance(sparse, Tensor) and sparse.ndim else 0
    if isinstance(sparse, Tensor) and sparse.shape == (size, size) and sparse.isfinite().all():
        return sparse
    raise ValueError(f"{path} does not hold the transform of a square patch: learn it again")
