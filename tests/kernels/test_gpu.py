"""The GPU path, as far as a CPU can check it without the pretend device of tests/device."""

import subprocess
import sys
from functools import partial

import pytest
import torch
from commands import refusal
from helpers import relative, small_ct, turn
from torch.utils._python_dispatch import TorchDispatchMode

import torchqmm as tq
from torchqmm.cli import check
from torchqmm.cli.main import main
from torchqmm.embedding.problem import Stress
from torchqmm.embedding.solving import embed
from torchqmm.kernels.projection import columns, engine, footprints
from torchqmm.kernels.runtime import collectives, gpu
from torchqmm.kernels.runtime.dispatch import is_readable, only_reference


def test_a_kernel_that_is_wrong_or_missing_gives_way_to_its_reference(monkeypatch):
    monkeypatch.setattr(gpu, "serves", is_readable)
    monkeypatch.setattr(gpu, "_verified", {})

    def example(like):
        yield torch.full((2,), 1 + 0.01 * is_readable(like))

    with pytest.warns(RuntimeWarning, match="differs from its reference implementation"):
        assert gpu.kernels(torch.ones(1), "algebra.vectors", example) is None
    with pytest.warns(RuntimeWarning, match="pip install triton.*ModuleNotFoundError"):
        assert gpu.kernels(torch.ones(1), "missing", example) is None


@pytest.mark.parametrize(
    "lack", [torch.OutOfMemoryError("no room"), RuntimeError("Triton Error [CUDA]: out of memory")]
)
def test_a_passing_lack_of_memory_does_not_turn_a_kernel_off(lack, monkeypatch):
    monkeypatch.setattr(gpu, "serves", is_readable)
    monkeypatch.setattr(gpu, "_verified", {})
    troubles = [lack]

    def example(like):
        if troubles:
            raise troubles.pop()
        yield torch.ones(2)

    with pytest.warns(RuntimeWarning, match="until some is free"):
        assert gpu.kernels(torch.ones(1), "algebra.vectors", example) is None
    assert gpu.kernels(torch.ones(1), "algebra.vectors", example) is not None


def test_the_cones_reference_holds_few_entries_at_a_time(monkeypatch):
    geometry, sizes = tq.ConeBeam(turn(2) + 0.3, (9, 12), 1.5, 30, 45, tilt=0.1), []
    A, entries = tq.Projector(geometry, (9, 10, 11), model="separable"), footprints.entries

    def counted(*arguments):
        sizes.append((found := entries(*arguments))[0].numel())
        return found

    monkeypatch.setattr(footprints, "entries", counted)
    monkeypatch.setattr(columns, "_REFERENCE_ENTRIES", 600)
    x, y = torch.rand(A.in_shape), torch.rand(A.out_shape)
    with only_reference():
        got = A(x), A.adjoint(y)
    assert gpu.greatest_difference(got, (A(x), A.adjoint(y))) < 1e-6 and max(sizes) <= 600


def test_switches_that_followed_their_parent_still_do():
    if not hasattr(torch.backends, "fp32_precision"):
        pytest.skip("these switches came with torch 2.9")
    script = """
import torch, torchqmm as tq
backends = torch.backends
owners = backends.cuda.matmul, backends.cudnn.conv, backends.mkldnn.matmul, backends.mkldnn.conv
def under(parent):
    backends.fp32_precision = parent
    return [owner.fp32_precision for owner in owners]
parents = "none", "ieee", "tf32"
before = [*map(under, parents)]
for parent in parents:
    under(parent)
    tq.Convolution((4, 4), torch.rand(3, 3))(torch.ones(4, 4))
    assert backends.fp32_precision == parent and [*map(under, parents)] == before
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("config", "device"), [("cpu:gloo,meta:gloo", "meta"), ("cuda:nccl", "cpu")]
)
def test_a_backend_that_cannot_send_the_tensors_is_refused(config, device, monkeypatch):
    monkeypatch.setattr(collectives.dist, "get_backend_config", lambda: config)
    monkeypatch.setattr(collectives.dist, "get_world_size", lambda: 2)
    with pytest.raises(ValueError, match=f"cannot send tensors on {device}.*cuda:nccl"):
        collectives.exchange({1: torch.ones(2, device=device)}, {})


def test_narrower_products_are_off_inside_an_operator_and_back_after_it(request):
    backends, seen = torch.backends, []
    if not hasattr(backends, "fp32_precision"):
        pytest.skip("these switches came with torch 2.9")
    owners = backends.cuda.matmul, backends.cudnn.conv, backends.mkldnn.matmul, backends.mkldnn.conv
    asked = ["tf32", "tf32", "bf16", "bf16"]
    for owner, value in zip(owners, asked, strict=True):
        request.addfinalizer(partial(setattr, owner, "fp32_precision", owner.fp32_precision))
        owner.fp32_precision = value

    class Watching(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            if operation.__name__.startswith(("conv", "mm", "bmm", "addmm", "baddbmm")):
                seen.append({owner.fp32_precision for owner in owners})
            return operation(*args, **(kwargs or {}))

    x = torch.rand(12, 12)
    for A in (tq.Convolution((12, 12), torch.rand(3, 3)), tq.PatchDST((12, 12), 4)):
        with Watching():
            A.gram_diagonal(A(A.adjoint(A(x))))
    assert seen and all(each == {"ieee"} for each in seen)
    assert [owner.fp32_precision for owner in owners] == asked


@pytest.mark.parametrize(("config", "device"), [("cuda:nccl", "cuda"), ("cpu:gloo", "cpu")])
def test_numbers_are_gathered_on_a_device_that_the_backend_serves(config, device, monkeypatch):
    monkeypatch.setattr(collectives, "rank_and_count", lambda: (0, 1))
    monkeypatch.setattr(collectives.dist, "get_backend_config", lambda: config)
    monkeypatch.setattr(collectives, "total", lambda share: share)
    asked, zeros = [], torch.zeros(1)
    monkeypatch.setattr(torch, "zeros", lambda *_, **kw: asked.append(kw["device"]) or zeros)
    assert collectives.gather(2.0) == [2.0] and asked == [device]


def test_mps_is_refused(capsys):
    assert "no float64" in refusal(capsys, "denoise", "picture.png", "--device", "mps")


def test_the_check_command(capsys, monkeypatch):
    scans = check._scans
    monkeypatch.setattr(check, "_scans", lambda _: scans(32))
    monkeypatch.setattr(check, "_SIDES", (12, 12))
    assert main(["check"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert sum(line.endswith("| ok |") for line in lines) == 21
    assert sum(line.endswith(" ms |") for line in lines) == 5 and lines[-1] == "all is well"

    assert lines[-3].startswith("A whole cone scan, 12³") and "converged after" in lines[-3]

    reference = engine.reference
    monkeypatch.setattr(engine, "reference", lambda *arguments: 1.01 * reference(*arguments))
    assert main(["check", "--dtype", "float64"]) == 1
    assert "| WRONG |" in capsys.readouterr().out


def every_kind_of_term():
    A = tq.Projector(tq.ConeBeam(turn(4), (3, 4), 1, 9, 14), (3, 4, 4))
    edges = tq.potentials.Blend(
        tq.potentials.Huber(), tq.potentials.Green(), tq.schedules.Linear(0, 1, 1)
    )
    f = tq.Term(A, torch.rand(2, *A.out_shape), weight=torch.rand(4))
    return f + tq.Term(tq.Gradient(A.in_shape), None, edges) + tq.Term(tq.Framelet(A.in_shape, 1))


class PretendDevice(TorchDispatchMode):
    """Stands the meta device in for a GPU: it answers, and counts, every wait for a value."""

    waits = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        tensors = [t for t in torch.utils._pytree.tree_leaves(args) if isinstance(t, torch.Tensor)]
        if any(tensor.is_meta for tensor in tensors):
            if operation is torch.ops.aten._local_scalar_dense.default:
                self.waits += 1
                return False
            if kwargs.get("device") == torch.device("cpu"):
                self.waits += 1
                return torch.zeros(args[0].shape, dtype=args[0].dtype)
            assert all(tensor.is_meta or tensor.ndim == 0 for tensor in tensors), operation
        return operation(*args, **kwargs)


@pytest.mark.parametrize("bounds", [None, (0, None)])
@pytest.mark.parametrize("method", ["quasi-newton", "3mg", "qmm"])
def test_work_stays_on_the_device_with_one_wait_an_iteration(method, bounds):
    f, waits = every_kind_of_term().to("meta"), []
    with PretendDevice() as device:
        result = tq.solve(
            f,
            method=method,
            bounds=bounds,
            max_iter=3,
            callback=lambda _: waits.append(device.waits),
        )
    assert result.x.is_meta and result.objective.is_meta
    # QMM waits once in its six inner iterations, the first five being its delay, and once after.
    assert waits[2] - waits[1] == (2 if method == "qmm" else 1)


def test_a_long_inner_loop_waits_once_an_iteration():
    from torchqmm.solvers.pcg import pcg

    class NeverDone(PretendDevice):
        def __torch_dispatch__(self, *args, **kwargs):
            answer = super().__torch_dispatch__(*args, **kwargs)
            return True if answer is False else answer

    point, _ = every_kind_of_term().to("meta").point_at(torch.zeros(3, 4, 4, device="meta"))
    with NeverDone() as device:
        pcg(
            point.probe,
            point.gradient,
            lambda r: r,
            point.dot,
            tq.stopping.EnergyNorm(0.1, 1).test_at(point),
            9,
        )
    assert device.waits == 8


@pytest.mark.parametrize("storage", ["stored", "matrix-free"])
def test_the_reference_implementations_solve_the_same_problem(storage):
    f = small_ct(size=12) + tq.Term(tq.Framelet((12, 12)), None, tq.potentials.Huber(0.1), 0.01)
    expected = tq.solve(f, bounds=(0, None), max_iter=12)
    f.terms[0].operator.storage = storage
    with only_reference():
        assert relative(tq.solve(f.double(), bounds=(0, None), max_iter=12).x, expected.x) < 1e-9


def test_the_reference_implementations_give_the_same_layout_and_picture():
    ring = torch.stack([torch.arange(30), torch.arange(30).roll(1)])
    image, known = torch.rand(2, 14, 13, dtype=torch.float64), torch.rand(14, 13) < 0.6

    def outcomes():
        drawn = [tq.embedding.layout(ring, pivots=k, dtype=torch.float64).x for k in (None, 5)]
        return [*map(torch.pdist, drawn), tq.restoration.inpaint(image, known, max_iter=5).x]

    expected = outcomes()
    with only_reference():
        assert all(relative(*pair) < 1e-6 for pair in zip(outcomes(), expected, strict=True))


def test_an_embedding_stays_on_the_device_with_one_wait_an_iteration(monkeypatch):
    a, b = torch.ones(2, 4, 9, device="meta")
    listed = torch.ones(2, 3, dtype=torch.long, device="meta"), torch.ones(3, device="meta")
    monkeypatch.setattr("torchqmm.embedding.starts.default", lambda *_: a[:2])
    stress, held, waits = Stress(a, b, 4, listed), torch.zeros(9, dtype=torch.bool), []
    with PretendDevice() as device:
        options = {"max_iter": 3, "callback": lambda _: waits.append(device.waits)}
        assert embed(stress, 1.0, 2, None, held, **options).x.is_meta
    assert waits[2] - waits[1] == 1
