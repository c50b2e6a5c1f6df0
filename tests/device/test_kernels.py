"""Every Triton kernel against the CPU's, which tests/kernels checks in turn."""

import json
import os
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import torch
from helpers import F64, relative, slow, slow_except, turn

import torchqmm as tq
from scripts.benchmarks import pretend
from torchqmm.cli import check_cases as cases
from torchqmm.kernels.filters import bank
from torchqmm.kernels.fusion.fused import fused, taken, within
from torchqmm.kernels.projection import columns, rays, spokes
from torchqmm.kernels.runtime import gpu
from torchqmm.kernels.runtime.gpu import greatest_difference

EXAMPLES = {name: partial(cases.products, make) for name, make in cases.OPERATORS.items()}


@pytest.mark.parametrize("name", EXAMPLES | cases.RUNS)
def test_what_the_check_command_tries(name):
    example, like = (EXAMPLES | cases.RUNS)[name], torch.empty(0)
    with torch.no_grad():
        assert greatest_difference(example(like.to(pretend.DEVICE)), example(like)) < 2e-5


def check_products(A, dtype, batch=1):
    x, y = torch.rand(batch, *A.in_shape, dtype=dtype), torch.rand(batch, *A.out_shape, dtype=dtype)
    expected, tolerance = (A(x), A.adjoint(y)), 100 * torch.finfo(dtype).eps
    A, x, y = (each.to(pretend.DEVICE) for each in (A, x, y))
    got = A(x), A.adjoint(y)
    assert greatest_difference(got, expected) < tolerance
    assert relative((got[0] * y).sum(), (got[1] * x).sum()) < tolerance


@pytest.mark.parametrize("name", slow_except(cases.OPERATORS, "fan, linear", "cone, separable"))
def test_one_item_in_float64(name):
    check_products(cases.OPERATORS[name](), F64)


@pytest.mark.parametrize("seed", slow_except(range(6), 0, 1))
def test_rays_from_any_direction(seed):
    torch.manual_seed(seed)
    vectors = torch.randn(3, 4, 3, dtype=F64)
    vectors[:, 0] *= 30 / vectors[:, 0].norm(dim=1, keepdim=True)
    vectors[0] = torch.tensor([[0, 0, 40], [0, 0, 0], [0.5, 0, 0], [0, 1, 0]])  # Along voxel faces.
    geometry = (tq.ConeBeam, tq.ParallelBeam)[seed % 2].from_vectors(vectors.flatten(1), (4, 5))
    shape, model = torch.randint(1, 7, (3,)).tolist(), ("line", "linear")[seed % 3 == 0]
    check_products(tq.Projector(geometry, shape, (0.7, 1, 1), model), torch.float32)


@pytest.mark.parametrize("model", ["line", "linear", "strip"])
def test_float32_keeps_its_accuracy_far_from_the_origin(model):
    geometry = tq.ParallelBeam(torch.tensor([1e-3, 0.7], dtype=F64), 3, 0.9)
    check_products(tq.Projector(geometry, (150, 2), model=model), torch.float32)


@pytest.mark.parametrize("model", ["line", "separable", "fourier"])
def test_a_scan_that_is_taken_in_parts(model, monkeypatch):
    monkeypatch.setattr(rays, "TABULATED", 40)
    monkeypatch.setattr(columns, "_PANEL_BYTES", (1 << 23, 1))
    monkeypatch.setattr(spokes, "AT_ONCE", 40)
    geometry = tq.ConeBeam(turn(3) + 0.1, (2, 9), 1.4, 14, 22, pitch=1.0)
    if model == "fourier":
        geometry = tq.ParallelBeam(turn(3) + 0.1, 9)
    check_products(tq.Projector(geometry, (2, 5, 6), model=model), torch.float32, batch=2)


@pytest.mark.parametrize("asked", ["gradient", "energy", "product", "hessian"])
@pytest.mark.parametrize(("shape", "count"), [((2, 2, 11), 12), slow((1, 9, 1), 4)])
def test_the_learnt_priors_kernel(asked, shape, count):
    x, v = torch.rand(2, 1, *shape)
    given = [x, None if asked == "gradient" else v, torch.randn(count, 8, 8) / 4]
    given.append(torch.rand(4, 2 * count))

    def swept(x, v, filters, gains):
        return [
            each for each in bank.sweep(x, v, (-2, -1), filters, gains, asked) if each is not None
        ]

    with pretend.counting() as events:
        got = swept(*(None if each is None else each.to(pretend.DEVICE) for each in given))
    assert greatest_difference(got, swept(*given)) < 1e-5
    assert "triton_bank._weigh" in [name for _, name, _ in events]


@pytest.mark.parametrize("model", ["separable", "line"])
def test_without_triton_a_cone_takes_the_cpus_kernels_and_no_memory_there(model, monkeypatch):
    monkeypatch.setattr(gpu, "kernels", lambda *_: None)
    A = tq.Projector(tq.ConeBeam(turn(3), (12, 12), 1.5, 40, 60), (12, 12, 12), model=model)
    x = torch.rand(A.in_shape).to(pretend.DEVICE)
    before = pretend.memory["peak"] = pretend.memory["now"]
    assert relative(A.adjoint(A(x)).cpu(), A.adjoint(A(x.cpu()))) < 1e-6
    assert pretend.memory["peak"] - before < 3 * x.nbytes


@fused
def mixed(x, y, gain):
    x += taken(y, within(np.arange(x.shape[-1]) - 2, x.shape[-1])).clamp(max=0.5) * gain
    total = torch.where(x > y, x.sqrt(), y.expm1()).flatten(1).sum(1, dtype=F64)
    return total.log(), y.flatten(1)[:, 1:] ** 1.5


@pytest.mark.parametrize("shape", [(1, 2, 3), (3, 1, 513), (2, 37, 41)])
@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_a_fused_function_is_one_launch_with_the_same_results(shape, dtype):
    x, y = torch.rand(2, *shape, dtype=dtype)
    there = x.to(pretend.DEVICE), y.to(pretend.DEVICE)
    for gain in (0.1, 1 / 3):
        expected = mixed(x, y, gain)
        with pretend.counting() as events:
            got = mixed(*there, gain)
        assert greatest_difference([*got, there[0]], [*expected, x]) < 10 * torch.finfo(dtype).eps
    assert pretend.tally(events) == {"launch": 1}


def test_a_function_that_one_kernel_cannot_hold_runs_as_written():
    x = torch.rand(2, 9)
    for function in (lambda v: v / v.sum(1, keepdim=True), lambda v: (v * 2).flip(1).cumsum(1)):
        assert relative(fused(function)(x.to(pretend.DEVICE)).cpu(), function(x)) < 1e-6


@pytest.mark.parametrize("generation", [slow(80), 86, slow(90)])
def test_the_code_of_the_largest_kernels_launched_above(generation, tmp_path):
    """It is compiled in a process where Triton does not interpret."""
    single = [each for each in pretend.kernels.values() if "*fp32" in each["kinds"].values()]
    written = sorted((each for each in single if each["text"]), key=lambda each: -len(each["text"]))
    tall = [each for each in single if each["constants"].get("height") == 4]
    chosen = [each for each in tall if not each["constants"].get("squared")] + written[:4]
    chosen += [each for each in single if each["module"].endswith("bank")]
    assert len(chosen) > 15, "run the whole file"
    (path := tmp_path / "kernels.json").write_text(json.dumps(chosen))
    command = [sys.executable, "-m", "scripts.benchmarks.assembly", "--faults", path]
    command += ["--generations", str(generation)]
    mode = {"TRITON_INTERPRET": "0"}
    done = subprocess.run(command, env=os.environ | mode, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, ""), done.stderr
