"""How fast this machine is at a scan's work, from a small copy of it that is timed just now."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..objectives.terms import Term
from ..solvers.solve import solve
from ..solvers.stopping import Stationarity
from ..tomography.presets import PRESETS, Tuning
from ..tomography.projector import Projector
from ..tomography.windows import couples_slices
from .settings import Settings

# The copy's greatest width, slices and views: of a cone, and of a stack. It is large enough to
# leave a CPU's cache. A GPU needs one that is wider by a factor to be kept busy.
_CONE, _STACK, _ON_A_GPU = (96, 256, 48), (640, 4, 48), 3
_ITERATIONS, _NEVER = 3, Stationarity(0)
_VALUES = 1 << 24  # A pass over so many is timed.


class Pace(NamedTuple):
    """Seconds for each voxel, or for each value.

    Attributes:
        product: A projection or a backprojection, of all the scan's views.
        rest: What else an iteration takes.
        host_pass: A pass over the host's memory into a new array, as the corrections make them.
    """

    product: float
    rest: float
    host_pass: float


@torch.no_grad()
def pace_of(A: Projector, settings: Settings) -> Pace:
    """Time the work for that projector. The time that kernels take to compile is left out."""
    small = _small_copy(A, _ON_A_GPU if settings.device.type != "cpu" else 1)
    x = torch.rand(small.in_shape, generator=torch.Generator().manual_seed(0), device="cpu")
    x = x.to(settings.device, settings.dtype)
    pair, rest = least_seconds(lambda: small.adjoint(small(x))), 0.0
    if settings.iterative:
        tuning = Tuning(1.0, 1.0, 10.0, 1.0, 1.0, settings.prior)
        f = Term(small, small(x)) + PRESETS[settings.preset].regularizer(tuning, x.shape)
        run = solve(f.to(x.device), x / 2, bounds=(0, None), stop=_NEVER, max_iter=_ITERATIONS)
        rest = max(min(run.history.seconds.diff().tolist(), default=0.0) - pair, 0.0)
    # The Fourier model's work does not grow with the views, as long as they keep their share.
    views = 1 if A.model == "fourier" else A.geometry.n_views / small.geometry.n_views
    values = torch.ones(_VALUES, dtype=settings.dtype, device="cpu")
    host_pass = least_seconds(lambda: values * 2) / _VALUES
    return Pace(pair / 2 * views / x.numel(), rest / x.numel(), host_pass)


def least_seconds(function: Callable[[], Tensor]) -> float:
    """The shortest of three calls."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        float(function().view(-1)[0])  # Reading a value waits for the device.
        times.append(time.perf_counter() - start)
    return min(times)


def _small_copy(A: Projector, larger: int) -> Projector:
    """The same geometry with larger voxels and detector pixels, and fewer views."""
    width, height, views = _CONE if couples_slices(A) else _STACK
    (*slices, rows, columns), (*thickness, down, across) = A.in_shape, A.pixel_size
    factor = min(math.ceil(columns / (larger * width)), rows, A.geometry.n_bins)
    step = factor if A.model == "fourier" else math.ceil(A.geometry.n_views / views)
    if couples_slices(A):
        tall = min(math.ceil(slices[0] / height), A.out_shape[1])
        slices, thickness, factors = [slices[0] // tall], [thickness[0] * tall], [tall, factor]
    else:
        slices, factors = [min(count, height) for count in slices], [factor]
    shape = *slices, rows // factor, columns // factor
    voxel = *thickness, down * factor, across * factor
    return Projector(A.geometry[::step].binned_by(factors), shape, voxel, A.model)
