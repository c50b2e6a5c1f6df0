"""The learnt prior's term, against its definition."""

import contextlib

import numpy as np
import pytest
import scipy.ndimage
import torch
from helpers import F64, never_rises, random_prior, relative, slow
from hypothesis import given
from hypothesis import strategies as st

import torchqmm as tq
from torchqmm import archive
from torchqmm.kernels.runtime.dispatch import only_reference


def by_definition(x, prior, noise):
    """In SciPy, one filter and one power at a time."""
    total = 0.0
    for taps, gains in zip(
        prior.filters.double().numpy(), prior.log_gains.double().exp().T, strict=True
    ):
        for w in (taps - taps.mean(), (taps - taps.mean())[:, ::-1]):
            pair = [scipy.ndimage.correlate(x / noise, v, origin=-1) for v in (w, w[::-1, ::-1])]
            u = 1 + (pair[0] ** 2 + pair[1] ** 2) / 2
            for gain, power in zip(gains, (0.5, 0.25, -0.25, -1), strict=True):
                total += float(gain) * ((u**power - 1) / (2 * power)).sum()
    return noise**2 * total


def test_the_value_is_the_formula_on_each_plane():
    prior, x = random_prior(4), torch.randn(5, 9, 6, dtype=F64)
    planes = [sum(by_definition(p.numpy(), prior, 0.7) for p in x.unbind(k)) for k in range(3)]
    assert tq.Learnt((9, 6), 0.7, 2, prior=prior)(x).sum() == pytest.approx(2 * planes[0])
    assert tq.Learnt(x.shape, 0.7, prior=prior)(x) == pytest.approx(np.mean(planes))
    thick = tq.Learnt(x.shape, 0.7, prior=prior, spacing=(2, 1, 1))
    assert thick(x) == pytest.approx(np.average(planes, weights=(4, 1, 1)))


@pytest.mark.parametrize("path", [contextlib.nullcontext, only_reference])
@pytest.mark.parametrize(
    ("shape", "channels"), [((1, 2), None), ((60, 75), None), ((9, 7), 3), ((2, 5, 9), 2)]
)
def test_a_pass_agrees_with_autograd(shape, channels, path):
    f = tq.Learnt(shape, 0.7, 1.3, prior=random_prior(), channels=channels)
    x, v = torch.randn(2, 2, *f.in_shape, dtype=F64)
    value = f(x.requires_grad_())
    (gradient,) = torch.autograd.grad(value.sum(), x, create_graph=True)
    (second,) = torch.autograd.grad(gradient, x, v)
    with torch.no_grad(), path():
        point, A = f.point_at(x)[0], f.operator
        q = f.weight * f.potential.weighting(A(x).norm(dim=1, keepdim=True))
        product, images = A.adjoint(q * A(v)), point.images(v)
        assert relative(point.value, value) < 1e-12
        assert relative(point.gradient, gradient) < 1e-12
        assert relative(point.parts[0].hessian()(v), second) < 1e-12
        assert relative(point.probe(v)[1](), product) < 1e-12
        energies = point.inner([images, point.images(x)], images)
        assert (
            relative(energies, (torch.stack([v, x], 1) * product[:, None]).flatten(2).sum(2))
            < 1e-12
        )


def test_threads_change_nothing():
    f, x, found = tq.Learnt((150, 130), 0.5), torch.randn(150, 130), []
    before = torch.get_num_threads()
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            found.append(f.surrogate(x).gradient)
    finally:
        torch.set_num_threads(before)
    assert torch.equal(*found)
    assert relative(found[0].double(), f.surrogate(x.double()).gradient) < 1e-5


@given(st.integers(0, 1000), st.floats(-3, 3), st.floats(-3, 3))
def test_any_weights_are_majorized(seed, size, reach):
    f = tq.Learnt((7, 9), 1.0, prior=random_prior(4, seed))
    x, d = torch.randn(2, 7, 9, dtype=F64, generator=torch.Generator().manual_seed(seed))
    x, d = x * 10**size, d * 10**reach
    at = f.surrogate(x)
    bound = at.value + (at.gradient * d).sum() + (d * at.curvature(d)).sum() / 2
    assert f(x + d) <= bound * (1 + 1e-12)


def denoising(noisy, noise=0.1, **options):
    return tq.Term(tq.Identity(noisy.shape[-2:]), noisy) + tq.Learnt(
        noisy.shape[-2:], noise, **options
    )


CLEAN = tq.phantoms.shepp_logan((24, 24), F64)
NOISY = CLEAN + 0.1 * torch.randn(24, 24, dtype=F64, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("method", ["quasi-newton", slow("qmm"), slow("3mg")])
def test_every_method_descends_to_a_stationary_point(method):
    result = tq.solve(f := denoising(NOISY), NOISY, method=method)
    assert result.converged and never_rises(result.history.objective)
    (gradient,) = torch.autograd.grad(f(x := result.x.requires_grad_()), x)
    assert gradient.abs().max() < 1e-3


def test_units_and_an_offset_do_not_matter():
    x = tq.solve(denoising(NOISY), NOISY, max_iter=8).x
    other = 1e-6 * (NOISY + 5)
    assert relative(tq.solve(denoising(other, 1e-7), other, max_iter=8).x * 1e6 - 5, x) < 1e-6


def test_items_may_differ_in_their_noise():
    noise, both = torch.tensor([0.1, 0.2], dtype=F64), NOISY.expand(2, -1, -1)
    together = denoising(both, noise.view(2, 1, 1, 1, 1)).surrogate(both).gradient
    for item, level in zip(together, noise.tolist(), strict=True):
        assert relative(item, denoising(NOISY, level).surrogate(NOISY).gradient) < 1e-12


def test_implicit_gradients_reach_the_weights_and_the_noise():
    prior, noise = random_prior(4).double(), torch.tensor(0.3, dtype=F64)
    tensors = [each.requires_grad_() for each in (prior.filters, prior.log_gains, noise)]

    def loss():
        f = denoising(NOISY, noise, prior=prior)
        return (tq.solve(f, NOISY, stop=tq.stopping.Stationarity(1e-9)).x - CLEAN).square().sum()

    for tensor, gradient in zip(tensors, torch.autograd.grad(loss(), tensors), strict=True):
        step, ends = 1e-5 * torch.randn_like(tensor), []
        with torch.no_grad():
            for change in (1, -2):
                tensor += change * step
                ends.append(loss())
            tensor += step
        assert (ends[0] - ends[1]) / 2 == pytest.approx(float((gradient * step).sum()), rel=1e-3)


def test_a_complex_image_is_denoised():
    turn = torch.tensor(1j * 0.7, dtype=torch.complex128).exp()
    x, real = (
        tq.solve(denoising(y), y, max_iter=1000, method="qmm").x for y in (NOISY * turn, NOISY)
    )
    assert relative(x, real * turn) < 1e-2


def test_a_prior_is_saved_whole(tmp_path):
    (shipped := tq.Prior.load()).save(tmp_path / "copy.npz")
    copy = tq.Prior.load(tmp_path / "copy.npz")
    assert repr(copy) == repr(shipped) != repr(random_prior(16))
    assert "CC0" in copy.note
    shipped.filters.zero_()
    assert torch.equal(tq.Prior.load().filters, copy.filters)


@pytest.mark.parametrize(
    ("kind", "version", "change", "message"),
    [
        ("prior", 2, {}, "upgrade"),
        ("slab", 1, {}, "not a prior"),
        ("prior", 1, {"filters": None}, "damaged"),
        ("prior", 1, {"log_gains": torch.full((4, 8), torch.nan)}, "not finite"),
        ("prior", 1, {"filters": torch.ones(8, 5, 5)}, "8, 8"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, kind, version, change, message):
    archive.save(tmp_path / "bad.npz", kind, version, random_prior().state_dict() | change)
    with pytest.raises(ValueError, match=message):
        tq.Prior.load(tmp_path / "bad.npz")


def test_bad_arguments_are_named():
    for shape in [(8,), (3, 4, 8, 8)]:
        with pytest.raises(ValueError, match="picture or a volume"):
            tq.Learnt(shape, 1.0)
    with pytest.raises(ValueError, match="noise must be"):
        tq.Learnt((8, 8), 0.0)
    with pytest.raises(TypeError, match=r"Prior\.load"):
        tq.Learnt((8, 8), 1.0, prior="prior.npz")
