"""Operators, `fbp` and the layers in one graph of `torch.compile` or `torch.export`."""

import gc
import json
import subprocess
import sys
import weakref
from pathlib import Path

import pytest
import torch
from helpers import F64, relative, slow, turn
from torch import nn

import torchqmm as tq
from tests.operators.test_contract import OPERATORS
from torchqmm.operators.descriptions import _classes, describe, rebuild

A = tq.Projector(tq.ParallelBeam(turn(6, 3.0), 12), (8, 8))
STORED = Path(__file__).parents[1] / "compatibility" / "formats" / "description-1.json"


def complex_noise(*shape):
    return torch.randn(*shape, dtype=torch.complex128)


BUILT_IN = {name: make for name, make in OPERATORS.items() if not make().has_user_code} | {
    "coils": lambda: tq.Fourier(
        (4, 5), torch.rand(2, 4, 1) < 0.7, nn.Parameter(complex_noise(3, 4, 5))
    ),
    "spiral": lambda: tq.Fourier((4, 5), points=torch.rand(2, 7, 2) - 0.5),
    "trained-kernel": lambda: tq.Convolution((5, 6), nn.Parameter(torch.rand(2, 3, 3, dtype=F64))),
    "trained-patches": lambda: tq.PatchDST((6, 7), 2, 1, nn.Parameter(torch.rand(4, 4, dtype=F64))),
    "trained-factor": lambda: nn.Parameter(torch.tensor(2.0)) * tq.Gradient((4, 3)),
    "imaginary": lambda: (2 + 1j) * tq.Identity((3,)),
    "per-item": lambda: tq.PerItem([tq.Identity((3,)), tq.Mask([True, False, True])]),
}


class Both(nn.Module):
    def __init__(self, operator):
        super().__init__()
        self.operator = operator

    def forward(self, x):
        return self.operator.adjoint(self.operator(x.sin()) ** 2).real


class MoDL(nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.A, self.denoiser = A, nn.Conv2d(1, 1, 3, padding=1)
        self.first = tq.nn.Reconstruction(A, weight=0.3, scale=0.1, bounds=(0, None), **options)
        self.consistency = tq.nn.DataConsistency(A, weight=2.0, **options)

    def forward(self, data):
        x = self.first(data, tq.fbp(self.A, data, "hann"))
        for _ in range(2):
            x = self.consistency(x + self.denoiser(x), data)
        return x + tq.fbp(self.A, data - self.A(x))


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


def compiled(model, backend="aot_eager"):
    return torch.compile(model, fullgraph=True, backend=backend)


def outcome(model, *inputs):
    """The output, and its gradients with respect to the inputs and the parameters, in one row."""
    inputs = [each.clone().requires_grad_(each.dtype != torch.bool) for each in inputs]
    out = model(*inputs)
    sources = [each for each in (*inputs, *model.parameters()) if each.requires_grad]
    found = torch.autograd.grad(out.abs().square().sum(), sources)
    return torch.cat([each.detach().flatten().to(torch.complex128) for each in (out, *found)])


def our_nodes(program, *inputs):
    """Each of our operations in an exported program, with the arguments that it gets."""
    calls = []

    class Recorder(torch.fx.Interpreter):
        def call_function(self, target, args, kwargs):
            if getattr(target, "namespace", "") == "torchqmm":
                leaves = torch.utils._pytree.tree_map_only(
                    torch.Tensor, lambda t: t.detach().requires_grad_(t.requires_grad), args
                )
                calls.append((target, tuple(list(a) if isinstance(a, list) else a for a in leaves)))
            return super().call_function(target, args, kwargs)

    Recorder(program.module()).run(*inputs)
    return calls


@pytest.mark.parametrize("name", BUILT_IN)
def test_an_operator_is_one_graph_with_the_eager_gradients(name):
    model = Both(BUILT_IN[name]())
    x = torch.randn(2, *model.operator.in_shape, dtype=F64)
    assert relative(outcome(compiled(model), x), outcome(model, x)) < 1e-12
    if name in ("identity", "parallel-line", "trained-kernel", "coils"):
        assert relative(outcome(compiled(model), x[0]), outcome(model, x[0])) < 1e-12
    assert relative(torch.export.export(model, (x,)).module()(x), model(x)) < 1e-12
    assert relative(rebuild(*describe(model.operator))(x), model.operator(x)) < 1e-12


@pytest.mark.parametrize("options", [{}, {"gradients": "unrolled", "max_iter": 3}])
def test_modl_is_one_graph_with_the_eager_gradients(options):
    model, data = MoDL(**options).double(), A(torch.rand(3, 1, 8, 8, dtype=F64))
    fast = compiled(model)
    for batch in (data, data[:2]):  # The second makes the batch's size dynamic.
        assert relative(outcome(fast, batch), outcome(model, batch)) < 1e-10


def test_modl_under_the_default_compiler():
    model, data = (
        MoDL(stop=tq.stopping.Stationarity(1e-8)).double(),
        A(torch.rand(3, 1, 8, 8, dtype=F64)),
    )
    assert relative(outcome(compiled(model, "inductor"), data), outcome(model, data)) < 1e-6


def test_an_operator_may_be_built_inside_the_graph_for_each_batch():
    class Unrolled(nn.Module):
        def __init__(self):
            super().__init__()
            self.consistency = tq.nn.DataConsistency(weight=0.5)

        def forward(self, data, mask, coils):
            F = tq.Fourier((6, 6), mask, coils)
            x = self.consistency(F.adjoint(data), data, operator=F)
            return tq.Gradient((6, 6))(tq.Mask(mask[0].expand(6, 6))(x))

    model = Unrolled().double()
    fast = compiled(model)
    for count in range(3):
        given = complex_noise(2, 3, 6, 6), torch.rand(2, 6, 1) < 0.6, complex_noise(2, 3, 6, 6)
        with torch.compiler.set_stance("fail_on_recompile" if count else "default"):
            assert relative(outcome(fast, *given), outcome(model, *given)) < 1e-10


def test_one_compiled_function_follows_its_operators_and_their_numbers():
    x, project = torch.rand(8, 8), compiled(lambda operator, v: operator(v))
    for size in (1.0, 0.5, 0.7):
        other = tq.Projector(tq.ParallelBeam(turn(6, 3.0) + size, 12), (8, 8), size)
        assert torch.equal(project(other, x), other(x))
    mask = tq.Mask(x > 0.5)
    for _ in range(2):
        mask.keep.logical_not_()
        assert torch.equal(project(mask, x), mask(x))


def test_a_weight_that_changes_at_each_call_needs_no_new_graph():
    layer, z = tq.nn.DataConsistency(tq.Identity((2,))), torch.ones(2, requires_grad=True)
    step = compiled(lambda v, weight: layer(v, torch.zeros(2), weight=weight))
    for count in range(1, 12):
        assert relative(step(z, float(count)).detach(), z.detach() * count / (1 + count)) < 1e-6


def test_a_graph_keeps_no_matrix_beyond_its_projectors_life():
    other = tq.Projector(tq.ParallelBeam(turn(5, 2.0), 12), (8, 8))
    engine = weakref.ref(rebuild(*describe(other)).engine())
    assert rebuild(*describe(other)).engine() is engine()
    del other
    gc.collect()
    assert engine() is None


def test_an_objective_is_one_graph():
    edges = tq.Term(
        tq.Gradient((8, 8)), None, tq.potentials.Huber(0.1), nn.Parameter(torch.tensor(0.3))
    )
    f, x = tq.Term(A, torch.rand(6, 12)) + edges, torch.rand(8, 8)
    assert relative(outcome(compiled(f), x), outcome(f, x)) < 1e-5


def test_a_users_code_and_a_trained_geometry_break_the_graph_and_stay_right():
    geometry = tq.ParallelBeam(nn.Parameter(turn(6, 3.0) + 0.1), 12)
    layer = tq.nn.DataConsistency(tq.FunctionOperator(A, (8, 8), (6, 12))).double()
    x = torch.rand(8, 8, dtype=F64)
    for model, given in (
        (Both(tq.Projector(geometry, (8, 8), model="linear")), [x]),
        (layer, [x, A(x)]),
    ):
        broken = torch.compile(model, backend="aot_eager")
        assert relative(outcome(broken, *given), outcome(model, *given)) < 1e-10


@pytest.mark.parametrize("name", ["modl", "coils", slow("trained-kernel"), slow("sparse-scipy")])
def test_opcheck(name):
    model = MoDL().double() if name == "modl" else Both(BUILT_IN[name]())
    shape = (1, 6, 12) if name == "modl" else model.operator.in_shape
    x = torch.rand(2, *shape, dtype=F64, requires_grad=True)
    calls = our_nodes(torch.export.export(model, (x,)), x)
    assert len(calls) == (6 if name == "modl" else 2)
    for operation, arguments in calls[:3]:
        torch.library.opcheck(operation, arguments)


def test_a_description_of_format_1_still_solves_its_problem():
    stored = json.loads(STORED.read_text())
    tensors = [
        torch.tensor(values, dtype=getattr(torch, kind)) for kind, values in stored["tensors"]
    ]
    x, _ = torch.ops.torchqmm.minimize(stored["description"], tensors, [4, 4], F64)
    assert relative(x, torch.tensor(stored["x"], dtype=F64)) < 1e-6
    with pytest.raises(ValueError, match="upgrade"):
        rebuild("[2, null]", [])


def test_export_names_what_it_cannot_take():
    layer = tq.nn.DataConsistency(tq.FunctionOperator(lambda v: 2 * v, (3,), (3,)))
    with pytest.raises(TypeError, match="cannot be exported"):
        torch.export.export(layer, (torch.ones(3), torch.ones(3)))


def test_an_exported_program_runs_in_another_process(tmp_path):
    model, data = MoDL(), A(torch.rand(3, 1, 8, 8))
    batch = {0: torch.export.Dim("batch")}
    torch.export.save(
        torch.export.export(model, (data,), dynamic_shapes=[batch]), tmp_path / "net.pt2"
    )
    torch.save((data[:2], model(data[:2]).detach()), tmp_path / "case.pt")
    program = (
        "import torch, torchqmm.nn; data, expected = torch.load('case.pt');"
        "from torchqmm.operators.descriptions import _classes;"
        f"assert _classes.keys() >= {set(_classes)};"
        "torch.testing.assert_close(torch.export.load('net.pt2').module()(data), expected)"
    )
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
