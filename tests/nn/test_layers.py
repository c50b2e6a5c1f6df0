import copy

import pytest
import torch
import torch.distributed as dist
from helpers import F64, dense, relative, turn

import torchqmm as tq

A = tq.Projector(tq.ParallelBeam(turn(6, 3.0), 12), (8, 8))


class Network(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.first = tq.nn.Reconstruction(A, weight=0.3, scale=0.1)
        self.denoiser = torch.nn.Conv2d(2, 2, 3, padding=1)
        self.consistency = tq.nn.DataConsistency(A, weight=2.0)

    def forward(self, data):
        return self.consistency(self.denoiser(self.first(data)), data)


@pytest.fixture
def data():
    return A(torch.rand(3, 2, 8, 8))


def gradients(model, data):
    model.zero_grad()
    model(data).square().sum().backward()
    return torch.cat([parameter.grad.flatten() for parameter in model.parameters()])


def test_data_consistency_is_the_dense_proximal_step():
    z, y, M = torch.rand(8, 8, dtype=F64), torch.rand(6, 12, dtype=F64), dense(A, (8, 8))
    layer = tq.nn.DataConsistency(A, weight=0.5, stop=tq.stopping.Stationarity(1e-10)).double()
    expected = torch.linalg.solve(
        M.T @ M + 0.5 * torch.eye(64), M.T @ y.flatten() + 0.5 * z.flatten()
    )
    assert relative(layer(z, y).detach().flatten(), expected) < 1e-7


@pytest.mark.parametrize("bounds", [None, (0.3, None)])
def test_unrolled_gradients_tend_to_the_implicit_ones(bounds, data):
    options = {"weight": 2.0, "scale": 0.3, "bounds": bounds}
    implicit = tq.nn.Reconstruction(A, stop=tq.stopping.Stationarity(1e-10), **options).double()
    unrolled = tq.nn.Reconstruction(A, gradients="unrolled", max_iter=70, **options).double()
    data = data[:1].double()
    assert relative(unrolled(data).detach(), implicit(data).detach()) < 1e-6
    assert relative(gradients(unrolled, data), gradients(implicit, data)) < 1e-3


def test_a_warm_start_at_the_solution_is_returned_as_it_is(data):
    layer = tq.nn.Reconstruction(A, weight=0.3)
    x = layer(data)
    assert torch.equal(layer(data, x), x)


def test_training_lowers_the_loss():
    truth = tq.phantoms.shepp_logan((8, 8))[None, None]
    data, layer = (
        A(truth) + 0.1 * torch.randn(8, 1, 6, 12),
        tq.nn.Reconstruction(A, weight=10.0, scale=0.1),
    )
    adam, losses = torch.optim.Adam(layer.parameters(), lr=0.4), []
    for _ in range(10):
        adam.zero_grad()
        losses.append((layer(data) - truth).square().mean())
        losses[-1].backward()
        adam.step()
    assert losses[-1] < losses[0] / 2


def test_grad_modes_and_autocast(data):
    model = copy.deepcopy(Network())
    with torch.inference_mode():
        expected = model(data)
    with torch.no_grad():
        assert torch.equal(model(data), expected)
    exact = gradients(model, data)
    with torch.autocast("cpu", torch.bfloat16):
        assert model(data).dtype == torch.float32
        assert relative(gradients(model, data), exact) < 0.05


def test_inside_a_compiled_model(data):
    model = Network()
    expected = gradients(model, data)
    assert relative(gradients(torch.compile(model, backend="aot_eager"), data), expected) < 1e-3
    through = torch.compile(lambda x: A.adjoint(A(x.sin())).cos(), backend="aot_eager")
    x = torch.rand(8, 8)
    assert torch.allclose(through(x), A.adjoint(A(x.sin())).cos())


def test_inside_distributed_data_parallel(data, tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    model = Network()
    expected = gradients(model, data)
    dist.init_process_group("gloo", f"file://{tmp_path}/store", rank=0, world_size=1)
    try:
        wrapped = torch.nn.parallel.DistributedDataParallel(model)
        for _ in range(2):
            assert torch.allclose(gradients(wrapped, data), expected)
    finally:
        dist.destroy_process_group()


def test_inside_a_data_loaders_worker(data):
    layer = tq.nn.Reconstruction(A).requires_grad_(False)
    loader = torch.utils.data.DataLoader([data], None, num_workers=1, collate_fn=layer, timeout=120)
    assert torch.allclose(layer(data), next(iter(loader)), atol=1e-5)


def test_the_state_holds_only_what_is_learnt(data):
    model, other = Network(), Network()
    expected = model(data)
    assert set(model.state_dict()) == {name for name, _ in model.named_parameters()}
    other.load_state_dict(model.state_dict())
    assert torch.equal(other(data), expected)


@pytest.mark.parametrize("options", [{}, {"gradients": "unrolled", "max_iter": 5}])
def test_bounds_make_the_output_real_whatever_the_data_are(options):
    F, x = tq.Fourier((4, 4)), torch.randn(2, 4, 4, dtype=F64)
    options |= {"bounds": (0, None), "stop": tq.stopping.Stationarity(1e-9)}
    consistent = tq.nn.DataConsistency(F, **options)(x, F(x))
    reconstructed = tq.nn.Reconstruction(F, weight=1e-9, **options)(F(x))
    for found in (consistent, reconstructed):
        assert relative(found.detach(), x.clamp(min=0)) < 1e-6
