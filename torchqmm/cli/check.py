"""`torchqmm check`: whether this machine computes what it should, and how fast."""

import platform
import time
import warnings
from collections.abc import Iterator
from functools import partial
from importlib import metadata
from typing import Any

import torch
from torch import Tensor

from .. import __version__
from ..ct.pace import least_seconds
from ..ct.pipeline import reconstruct
from ..kernels.runtime import gpu
from ..objectives.potentials.catalogue import SmoothedIdentity
from ..objectives.terms import Term
from ..operators.checks import dot_test
from ..operators.gradient import Gradient
from ..solvers.solve import solve
from ..solvers.stopping import Stationarity
from ..tomography.geometry import ConeBeam, FanBeam, ParallelBeam
from ..tomography.phantoms import shepp_logan
from ..tomography.projector import Projector
from ..tomography.scan import Scan
from . import check_cases as cases

_TOLERANCES = {torch.float32: 2e-4, torch.float64: 1e-8}
_ITERATIONS = 8  # These are timed. They are as many as one preconditioner serves.
_SIDES, _PHOTONS = (64, 256), 1e4  # Of the whole scan, on a CPU and on a GPU.


def run(device: torch.device, dtype: torch.dtype, timed: bool = True) -> int:
    """Print the tables in Markdown, and return the exit code."""
    like, failures = torch.empty(0, device=device, dtype=dtype), 0
    print(_machine(device), f"in {str(dtype).removeprefix('torch.')}\n", sep=", ")
    print("| case | from plain torch | from the CPU | dot test | repeats | verdict |")
    print("|---|---|---|---|---|---|")
    operators = {name: partial(cases.products, make) for name, make in cases.OPERATORS.items()}
    for name, example in (operators | cases.RUNS).items():
        cells, faults = _run_case(name, example, like)
        failures += bool(faults)
        print(f"| {' | '.join([name, *cells, '; '.join(faults) or 'ok'])} |", flush=True)
    if timed and not failures:
        print("\n| scan | a pair of products | an iteration |\n|---|---|---|")
        for name, A in _scans(256 if device.type == "cpu" else 1024):
            pair, iteration = (f"{1000 * each:.3g} ms" for each in _times(A.to(device), like))
            print(f"| {name}, {A.model} | {pair} | {iteration} |", flush=True)
        print("\n" + _whole_scan(_SIDES[device.type != "cpu"], like), flush=True)
    print(f"\n{failures} failed: please report these tables" if failures else "\nall is well")
    return int(failures > 0)


def _machine(device: torch.device) -> str:
    found = [f"torchqmm {__version__}", f"torch {torch.__version__}"]
    for name in ("triton", "numba"):
        try:
            found.append(f"{name} {metadata.version(name)}")
        except metadata.PackageNotFoundError:
            found.append(f"no {name}")
    found += [f"Python {platform.python_version()}", platform.platform()]
    if device.type != "cuda":
        return ", ".join([*found, f"{device} with {torch.get_num_threads()} threads"])
    card = torch.cuda.get_device_properties(device)
    gigabytes, generation = card.total_memory / 1e9, f"sm_{card.major}{card.minor}"
    return ", ".join(
        [*found, f"CUDA {torch.version.cuda}", card.name, generation, f"{gigabytes:.0f} GB"]
    )


def _run_case(name: str, example: gpu.Example, like: Tensor) -> tuple[list[str], list[str]]:
    """Run a case, and return its cells and its faults. A fallback to plain torch is a fault."""
    cells, faults, tolerance = [""] * 4, [], _TOLERANCES[like.dtype]
    with warnings.catch_warnings(record=True) as caught, torch.no_grad():
        warnings.simplefilter("always")
        try:
            got = list(example(like))
            errors = {0: gpu.difference(example, like, got)}
            if like.device.type != "cpu":
                errors[1] = gpu.greatest_difference(got, example(like.cpu()))
            if name in cases.OPERATORS:
                A = cases.OPERATORS[name]().to(like.device)
                errors[2] = dot_test(A, dtype=like.dtype, device=like.device, tolerance=torch.inf)
            for column, error in errors.items():
                cells[column] = f"{error:.0e}"
            cells[3] = "yes" if all(map(torch.equal, got, example(like))) else "no"
            faults += ["WRONG"] * (not all(error <= tolerance for error in errors.values()))
        except Exception as problem:  # Whatever it is, it belongs in the table.
            faults.append(f"{type(problem).__name__}: {problem}")
    faults += [str(each.message) for each in caught if "Triton kernel" in str(each.message)]
    return cells, [" ".join(fault.replace("|", "/").split())[:400] for fault in faults]


def _scans(n: int) -> Iterator[tuple[str, Projector]]:
    side, turn = n // 4, cases.turn
    parallel, fan = ParallelBeam(turn(n // 2) / 2, n), FanBeam(turn(n // 2), n, 1.5, 2 * n, 3 * n)
    cone = ConeBeam(turn(side), (side, side), 1.5, n, 1.5 * n)
    yield f"parallel, {n}², {n // 2} views", Projector(parallel, (n, n), model="fourier")
    yield f"parallel, {n}², {n // 2} views", Projector(parallel, (n, n))
    yield f"fan, {n}², {n // 2} views", Projector(fan, (n, n))
    yield f"cone, {side}³, {side} views", Projector(cone, (side,) * 3, model="separable")
    yield f"cone, {side}³, {side} views", Projector(cone, (side,) * 3)


def _times(A: Projector, like: Tensor) -> tuple[float, float]:
    y = A(x := shepp_logan(A.in_shape).to(like))
    f = Term(A, y) + Term(Gradient(A.in_shape), None, SmoothedIdentity(0.01), 1.0)
    stop, count = Stationarity(0), 2 * _ITERATIONS
    seconds = solve(f, bounds=(0, None), stop=stop, max_iter=count).history.seconds
    pair = least_seconds(lambda: A.adjoint(A(x)))
    return pair, float(seconds[-1] - seconds[-1 - _ITERATIONS]) / _ITERATIONS


def _whole_scan(side: int, like: Tensor) -> str:
    """Reconstruct a simulated cone scan twice, since the first time may compile kernels."""
    distances: dict[str, Any] = {
        "bin_size": 1.5,
        "source_origin": 4.0 * side,
        "source_detector": 6.0 * side,
    }
    angles = cases.turn(3 * side // 2)
    A = Projector(ConeBeam(angles, (side, side), **distances), (side,) * 3, model="separable")
    light = _PHOTONS * A(shepp_logan(A.in_shape).float() * 4 / side).neg_().exp_()
    counts = torch.poisson(light, torch.Generator().manual_seed(0))
    scan, times = Scan(counts, angles, torch.full((side, side), _PHOTONS), **distances), []
    for _ in range(2):
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            result = reconstruct(scan, device=like.device, dtype=like.dtype)
        times.append(time.perf_counter() - start)
    return (
        f"A whole cone scan, {side}³ from {len(angles)} views, took {times[1]:.1f} s, and "
        f"{times[0]:.1f} s the first time: {result.status} after {result.iterations} iterations."
    )
