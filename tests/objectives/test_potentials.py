import mpmath as mp
import pytest
import torch
from helpers import F64

import torchqmm as tq
from torchqmm import potentials as P
from torchqmm.objectives.potentials.catalogue import _FUSED

# The formulas as printed, evaluated with so many digits that they cannot cancel.
PAPER = {
    P.MinimalSurfaces: lambda t: mp.sqrt(1 + t**2) - 1,
    P.Green: lambda t: mp.log(mp.cosh(t)),
    P.Lange1: lambda t: t**2 / (1 + t),
    P.Lange2: lambda t: t + mp.exp(-t) - 1,
    P.Lange3: lambda t: t - mp.log(1 + t),
    P.Lange4: lambda t: 2 * t * mp.atan(t) - mp.log(1 + t**2),
    P.Huber: lambda t: t**2 / 2 if t <= 1 else t - 0.5,
    P.Lorentzian: lambda t: mp.log(1 + t**2),
    P.GemanMcClure: lambda t: t**2 / (1 + t**2),
    P.Welsch: lambda t: 1 - mp.exp(-(t**2)),
    P.HyperbolicTangent: lambda t: mp.tanh(t**2),
    P.TukeyBiweight: lambda t: 1 - (1 - t**2 / 6) ** 3 if t <= mp.sqrt(6) else mp.mpf(1),
    P.AndrewsSine: lambda t: mp.sin(t) ** 2 if t <= mp.pi / 2 else mp.mpf(1),
    P.SmoothedIdentity: lambda t: mp.sqrt(1 + t**2) - 1,
    P.SmoothedPower: lambda t: (1 + t**2) ** mp.mpf(0.25) - 1,
}
SIZES = [1e-15, 1e-8, 1e-3, 0.049, 0.051, 0.3, 0.99, 1.3, 2.1, 30, 1e4, 1e12, 1e25, 1e37]


@pytest.mark.parametrize("kind", PAPER)
@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_accurate_from_zero_to_huge(kind, dtype):
    t = torch.tensor(SIZES + [1e200] * (dtype == F64), dtype=dtype)
    with mp.workdps(300):
        points = [mp.mpf(size) for size in t.tolist()]
        values = [float(PAPER[kind](p)) for p in points]
        slopes = [float(mp.diff(PAPER[kind], p, h=p * mp.mpf(10) ** -30) / p) for p in points]
    info = torch.finfo(dtype)
    close = {"rtol": 200 * info.eps, "atol": 100 * info.tiny}
    torch.testing.assert_close(kind()(-t), torch.tensor(values, dtype=dtype), **close)
    torch.testing.assert_close(kind().weighting(t), torch.tensor(slopes, dtype=dtype), **close)


@pytest.mark.parametrize("kind", [*PAPER, P.Square])
def test_quadratic_at_zero_and_admissible(kind):
    potential, zero = kind(0.5), torch.zeros((), dtype=F64)
    assert potential(zero) == 0
    assert torch.autograd.functional.hessian(potential, zero) == pytest.approx(
        float(potential.weighting(zero))
    )
    P.check_admissible(potential)
    second = potential(torch.linspace(0, 9, 999, dtype=F64)).diff(n=2)
    assert potential.convex == bool((second > -1e-12).all())


def test_smoothed_potentials_are_the_papers():
    t, delta = torch.tensor([0.0, 1e-3, 2.0], dtype=F64), 1e-3
    torch.testing.assert_close(P.SmoothedIdentity(delta)(t), (delta**2 + t**2).sqrt() - delta)
    torch.testing.assert_close(P.SmoothedPower(delta)(t), (delta**2 + t**2) ** 0.25 - delta**0.5)


@pytest.mark.parametrize("kind", list(_FUSED))
def test_the_fused_pass_matches_the_class(kind):
    potential = P.Blend(P.MinimalSurfaces(2.0), kind(0.3), 0.999)
    x = torch.tensor([0.0, *SIZES], dtype=F64)[:, None]
    f = tq.Term(tq.Identity((1,)), potential=potential, weight=torch.tensor([0.75]))
    surrogate = f.surrogate(x)
    torch.testing.assert_close(surrogate.value, 0.75 * potential(x)[:, 0], rtol=1e-14, atol=0)
    torch.testing.assert_close(
        surrogate.diagonal, 0.75 * potential.weighting(x), rtol=1e-14, atol=0
    )


def custom(profile, curvature=None):
    methods = {"profile": lambda self, squared: profile(squared)}
    if curvature:
        methods["curvature"] = lambda self, squared: curvature(squared)
    return type("Mine", (P.Potential,), methods)()


def test_a_users_potential_needs_only_its_profile():
    data = torch.randn(30, dtype=F64)
    results = [
        tq.solve(tq.Term(tq.Identity((30,)), data) + tq.Term(tq.Gradient((30,)), potential=p)).x
        for p in (custom(lambda s: (1 + s).sqrt() - 1), P.MinimalSurfaces())
    ]
    torch.testing.assert_close(*results)


@pytest.mark.parametrize(
    ("potential", "message"),
    [
        (custom(lambda s: s + s**2), "faster than t²"),
        (custom(torch.sqrt), "quadratic near zero"),
        (custom(lambda s: -s), "bounded|increasing"),
        (custom(torch.log1p, lambda s: 1 / (1 + s)), "correct it"),
    ],
)
def test_an_inadmissible_potential_is_refused(potential, message):
    with pytest.raises(ValueError, match=message):
        tq.Term(tq.Identity((3,)), potential=potential)
