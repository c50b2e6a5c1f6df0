"""Every operator, term and layer under torch's ordinary idioms, against finite differences.

Each idiom must give the right gradient or, where it says so, an error.
"""

import copy

import numpy as np
import pytest
import torch
from helpers import F64, random_prior, relative, slow, slow_except, turn
from torch import nn
from torch.func import functional_call

import torchqmm as tq
from tests.operators.test_contract import OPERATORS
from torchqmm import potentials as P

SHAPE, TIGHT = (4, 5), tq.stopping.Stationarity(1e-10)


def parameter(*shape, value=None, dtype=F64):
    drawn = 0.5 + torch.rand(shape, dtype=dtype)
    return nn.Parameter(drawn if value is None else torch.tensor(value, dtype=dtype))


class InNumpy(tq.LinearOperator):
    """It has a buffer that only NumPy reads, and a parameter that autograd follows."""

    def __init__(self):
        super().__init__(SHAPE, SHAPE)
        self.gain = parameter()
        self.register_buffer("keep", torch.rand(SHAPE) < 0.6)

    def forward(self, x):
        return self.gain * torch.from_numpy(np.roll(x.detach().numpy(), 1, -1) * self.keep.numpy())

    def adjoint(self, y):
        return self.gain * torch.from_numpy(np.roll(y.detach().numpy() * self.keep.numpy(), -1, -1))


class Physics(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("mask", torch.rand(SHAPE) < 0.6)

    def A(self, x):
        return x * self.mask

    A_adjoint = A


class Decay(nn.Module):
    def __init__(self):
        super().__init__()
        self.rate = parameter(value=0.3)

    def forward(self, x):
        return x + (-self.rate * x).exp()


class Energy(nn.Module):
    def __init__(self):
        super().__init__()
        self.filters = nn.Conv2d(1, 2, 3, padding=1, dtype=F64)

    def forward(self, x):
        return nn.functional.softplus(self.filters(x[:, None])).sum((1, 2, 3))


def projector(geometry):
    return tq.Projector(geometry, SHAPE, model="linear")


def blur():
    return tq.Convolution(SHAPE, parameter(2, 3))


def counts():
    return nn.Parameter(5 + 20 * torch.rand(SHAPE, dtype=F64))


TRAINED = {
    "kernel": blur,
    "factor": lambda: parameter() * tq.Gradient(SHAPE),
    "patches": lambda: tq.PatchDST(SHAPE, 2, 1, parameter(4, 4)),
    "coils": lambda: tq.Fourier(
        SHAPE, torch.rand(SHAPE) < 0.7, parameter(2, *SHAPE, dtype=torch.complex128)
    ),
    "angles": lambda: projector(tq.ParallelBeam(nn.Parameter(turn(4, 3.0) + 0.2), 7)),
    "some-views": lambda: projector(
        tq.FanBeam(turn(6) + 0.2, 7, 1.5, parameter(value=9.1), 14.0)[::2]
    ),
    "numpy": InNumpy,
    "deepinv": lambda: tq.nn.from_deepinv(Physics(), SHAPE),
    "frames-of-masks": lambda: tq.Frames(tq.Fourier(SHAPE, torch.rand(2, *SHAPE) < 0.6)),
}
GRADIENT, IDENTITY = tq.Gradient(SHAPE), tq.Identity(SHAPE)
TERMS = {
    "term": lambda: tq.Term(
        blur(), parameter(*SHAPE), P.Lorentzian(parameter(value=9.0)), parameter(*SHAPE)
    ),
    "schedules": lambda: tq.Term(
        GRADIENT,
        None,
        P.MinimalSurfaces(tq.schedules.Geometric(2.0, parameter(), 2)),
        tq.schedules.Linear(2.0, parameter(), 3),
    ),
    "scaled-sum": lambda: (
        parameter(1) * (tq.Term(GRADIENT) + 2 * tq.Term(IDENTITY, None, P.MinimalSurfaces()))
    ),
    "scaled-complex": lambda: (
        parameter() * tq.Term(tq.Fourier(SHAPE), weight=tq.schedules.Linear(2, 1, 2))
    ),
    "learnt": lambda: tq.Learnt(
        SHAPE, parameter(), parameter(value=0.1), prior=random_prior(4).double()
    ),
    "transmission": lambda: (
        parameter(value=0.1) * tq.Transmission(0.1 * blur(), counts(), parameter(value=30.0))
    ),
    "emission": lambda: parameter(value=0.1) * tq.Emission(blur(), counts(), parameter()),
    "nonlinear": lambda: tq.Nonlinear(
        Decay(), SHAPE, parameter(*SHAPE), P.MinimalSurfaces(), parameter()
    ),
    "polychromatic": lambda: tq.Polychromatic(
        tq.Identity(SHAPE), parameter(*SHAPE), parameter(3), parameter(3), parameter(value=0.01)
    ),
    "smooth": lambda: parameter() * tq.Smooth(Energy(), SHAPE),
}


class Use(nn.Module):
    """One way to use a part: a function of it and of one input."""

    def __init__(self, part, function, shape):
        super().__init__()
        self.part, self.function, self.shape = part, function, shape

    def forward(self, x):
        out = self.function(self.part, x)
        return torch.view_as_real(out.resolve_conj()) if out.is_complex() else out


def products(A):
    return Use(A, lambda A, x: A.adjoint(A(x) ** 2), A.in_shape)


def consistency(A, **options):
    layer = tq.nn.DataConsistency(A, weight=2.0, stop=TIGHT, **options).double()
    return Use(layer, lambda layer, z: layer(z, layer.operator(z.sin())), A.in_shape)


def reconstruction(**options):
    layer = tq.nn.Reconstruction(
        TRAINED["angles"]() * 0.3, blur(), P.MinimalSurfaces, scale=2.0, stop=TIGHT, **options
    )
    return Use(layer.double(), lambda layer, x: layer(layer.operator(x)), SHAPE)


def minimizer(term):
    return Use(
        term, lambda f, z: tq.solve(f + tq.Term(IDENTITY, z), z.detach(), stop=TIGHT).x, SHAPE
    )


def minimum(term):
    return Use(
        term,
        lambda f, z: tq.solve(f + tq.Term(IDENTITY, z), z.detach(), stop=TIGHT).objective,
        SHAPE,
    )


EVERY_OPERATOR = OPERATORS | TRAINED
USES = {
    **{f"products-{k}": lambda v=v: products(v()) for k, v in EVERY_OPERATOR.items()},
    **{f"consistency-{k}": lambda v=v: consistency(v()) for k, v in EVERY_OPERATOR.items()},
    **{f"value-{k}": lambda v=v: Use(v(), lambda f, x: f(x), SHAPE) for k, v in TERMS.items()},
    **{f"minimizer-{k}": lambda v=v: minimizer(v()) for k, v in TERMS.items()},
    **{f"minimum-{k}": lambda v=v: minimum(v()) for k, v in TERMS.items()},
    "unrolled-consistency": lambda: consistency(blur(), gradients="unrolled", max_iter=3),
    "reconstruction": reconstruction,
    "bounded-reconstruction": lambda: reconstruction(bounds=(0.9, None)),
    "unrolled-reconstruction": lambda: reconstruction(gradients="unrolled", max_iter=3),
}
# Solves with the operators that hold no tensor differ in nothing that the idioms touch.
LONG = {f"consistency-{name}" for name in OPERATORS if name not in ("mask", "numpy-function")}
LONG |= {f"minimum-{name}" for name in TERMS if name not in ("term", "smooth")}


def tensors_of(model):
    """The parameters, and the buffers that a user may change."""
    named = dict([*model.named_parameters(), *model.named_buffers()])
    return {
        name: tensor
        for name, tensor in named.items()
        if tensor.numel() and (tensor.dtype == torch.bool or tensor.dtype.to_real() == F64)
    }


def varied(tensors):
    """Other values. A kernel that was an outer product stays one."""
    return {
        name: ~t if t.dtype == torch.bool else (1.07 * t).detach().requires_grad_(t.requires_grad)
        for name, t in tensors.items()
    }


def fill(model, tensors):
    with torch.no_grad():
        for name, own in tensors_of(model).items():
            own.copy_(tensors[name])


def assign(model, tensors):
    new = {id(own): tensors[name] for name, own in tensors_of(model).items()}
    for module in model.modules():
        for name, own in [
            *module.named_parameters(recurse=False),
            *module.named_buffers("", False),
        ]:
            setattr(module, name, new.get(id(own), own))


class Trial:
    """A use, an input, and one random direction in the input and all the parameters."""

    def __init__(self, name):
        self.name, self.model = name, self.fresh(name)
        self.x = (0.5 + torch.rand(2, *self.model.shape, dtype=F64)).requires_grad_()
        self.own = tensors_of(self.model)
        trained = {"x": self.x} | {k: v for k, v in self.own.items() if v.requires_grad}
        self.direction = {name: torch.randn_like(tensor) for name, tensor in trained.items()}
        self.cotangent = torch.randn_like(self.fresh(name)(self.x.detach()))

    @staticmethod
    def fresh(name):
        with torch.random.fork_rng():
            torch.manual_seed(1)
            return USES[name]()

    @torch.no_grad()
    def difference(self, tensors):
        """The slope along the direction, from new models that are each called once."""

        def loss(step):
            moved = {"x": self.x} | tensors
            moved |= {name: moved[name] + step * way for name, way in self.direction.items()}
            fill(model := self.fresh(self.name), moved)
            return float((model(moved["x"]) * self.cotangent).sum())

        return pytest.approx((loss(1e-6) - loss(-1e-6)) / 2e-6, rel=3e-4)

    def slope(self, out, tensors):
        sources = [({"x": self.x} | tensors)[name] for name in self.direction]
        return self.along(torch.autograd.grad(out, sources, self.cotangent))

    def along(self, gradients):
        pairs = zip(gradients, self.direction.values(), strict=True)
        return float(sum((gradient * way.conj()).real.sum() for gradient, way in pairs).detach())


@pytest.mark.parametrize("name", slow_except(USES, *(USES.keys() - LONG)))
def test_the_gradient_is_that_of_the_forward_pass(name):
    trial = Trial(name)
    model, x, own, other = trial.model, trial.x, trial.own, varied(trial.own)
    first, at_own, at_other = copy.deepcopy(own), trial.difference(own), trial.difference(other)
    assert trial.slope(model(x), own) == at_own

    # Two calls with different tensors, and only then their backward passes.
    outs = model(x), functional_call(model, other, x)
    assert trial.slope(outs[0], own) == at_own
    assert trial.slope(outs[1], other) == at_other

    # The tensors are overwritten before the backward pass, as by an optimizer or a loader.
    out = model(x)
    fill(model, other)
    try:
        assert trial.slope(out, own) == at_own
    except RuntimeError as error:
        assert "since the forward pass" in str(error) or "inplace operation" in str(error)
    assert trial.slope(model(x), own) == at_other

    # They are replaced by others, as deepinv does with a mask.
    out = model(x)
    assign(model, first)
    assert trial.slope(out, own) == at_other
    assert trial.slope(model(x), tensors_of(model)) == at_own
    assert relative(copy.deepcopy(model)(x).detach(), model(x).detach()) < 1e-12


@pytest.mark.parametrize(
    "name",
    slow_except(
        [name for name in USES if name.partition("-")[2] not in OPERATORS],
        "products-kernel",
        "products-numpy",
        "products-angles",
        "value-learnt",
        "minimum-term",
        "minimum-smooth",
        "minimizer-nonlinear",
        "unrolled-consistency",
    ),
)
def test_a_second_derivative_is_right_or_refused(name):
    trial = Trial(name)
    way = torch.randn_like(trial.x)

    def slope(model, x, create_graph):
        return (
            torch.autograd.grad(model(x), x, trial.cotangent, create_graph=create_graph)[0] * way
        ).sum()

    def moved(step):
        given = {"x": trial.x} | trial.own
        given |= {name: given[name] + step * v for name, v in trial.direction.items()}
        fill(model := trial.fresh(name), given)
        return float(slope(model, given["x"], False))

    sources = [({"x": trial.x} | trial.own)[name] for name in trial.direction]
    try:
        found = torch.autograd.grad(
            slope(trial.model, trial.x, True), sources, materialize_grads=True
        )
    except NotImplementedError as error:
        assert "differentiated again" in str(error)
        assert not name.startswith(("value", "unrolled-consistency", "products-kernel"))
    else:
        assert trial.along(found) == pytest.approx((moved(1e-6) - moved(-1e-6)) / 2e-6, rel=3e-4)


@pytest.mark.parametrize(
    "name", ["minimizer-scaled-sum", "minimizer-nonlinear", slow("minimum-smooth")]
)
def test_torch_func_gives_the_same_gradient(name):
    trial = Trial(name)

    def loss(x, tensors):
        return (functional_call(trial.model, tensors, x) * trial.cotangent).sum()

    trained = {name: trial.own[name].detach() for name in trial.direction if name != "x"}
    by_x, by_name = torch.func.grad(loss, (0, 1))(trial.x.detach(), trained)
    assert trial.along([by_x, *by_name.values()]) == trial.difference(trial.own)


@pytest.mark.parametrize("use", ["product", "solve", "nonlinear"])
def test_a_closure_that_changes_before_the_backward_pass_is_noticed(use):
    mask, x = np.ones(SHAPE), torch.rand(SHAPE, dtype=F64, requires_grad=True)

    def masked(v):
        return v * torch.tensor(mask)

    A = tq.FunctionOperator(masked, SHAPE, SHAPE, masked)
    fit = tq.Nonlinear(masked, SHAPE, x) if use == "nonlinear" else tq.Term(A, x)
    out = A(x) if use == "product" else tq.solve(fit + tq.Term(IDENTITY)).x
    out.sum().backward(retain_graph=True)
    assert relative(x.grad, torch.full_like(x, 1.0 if use == "product" else 0.5)) < 1e-6
    mask[0, 0] = 0
    with pytest.raises(RuntimeError, match="has changed since the forward pass"):
        out.sum().backward()


class Counting(tq.LinearOperator):
    def __init__(self):
        super().__init__(SHAPE, SHAPE)
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, x):
        self.calls += 1
        return 2 * x

    @staticmethod
    def adjoint(y):
        return 2 * y


def test_activation_checkpointing_of_an_operator_that_counts_its_calls():
    A, x = Counting(), torch.rand(SHAPE, requires_grad=True)
    layer = tq.nn.DataConsistency(A, weight=4.0)
    for function, slope in [(lambda v: A(v.exp().log()), 2.0), (lambda v: layer(v, 0 * v), 0.5)]:
        out = torch.utils.checkpoint.checkpoint(function, x, use_reentrant=False)
        assert relative(torch.autograd.grad(out.sum(), x)[0], torch.full_like(x, slope)) < 1e-5


@pytest.mark.parametrize("kind", ["method", "closure"])
def test_a_function_that_reaches_its_model_is_saved_with_it(kind):
    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.gain = parameter(value=1.0)

        def energy(self, x):
            return self.gain * x.square().sum((-2, -1))

        def forward(self, z):
            energy = self.energy if kind == "method" else lambda x: self.energy(x)
            return tq.solve(tq.Term(IDENTITY, z) + tq.Smooth(energy, SHAPE), stop=TIGHT).x

    z = torch.rand(SHAPE, dtype=F64, requires_grad=True)
    functional_call(Model(), {"gain": torch.tensor(3.0, dtype=F64)}, z).sum().backward()
    assert relative(z.grad, torch.full_like(z, 0.25)) < 1e-8


def test_torch_func_notices_a_changed_closure_too():
    gains = [1.0]
    A = tq.FunctionOperator(lambda v: gains[0] * v, (2,), (2,), lambda v: gains[0] * v)

    def loss(x):
        first, gains[0] = A(x), 2.0
        return (first + A(x)).sum()

    with pytest.raises(RuntimeError, match="has changed"):
        torch.func.grad(loss)(torch.ones(2))


def test_data_may_be_refilled_before_the_backward_pass():
    z, data = torch.rand(SHAPE, requires_grad=True), torch.rand(SHAPE)
    out = tq.nn.DataConsistency(IDENTITY, weight=3.0)(z, data)
    data.normal_()
    assert relative(torch.autograd.grad(out.sum(), z)[0], torch.full_like(z, 0.75)) < 1e-5


def test_a_probe_raises_no_false_alarm_under_autocast():
    layer = nn.Linear(5, 5, bias=False)
    A = tq.FunctionOperator(layer, (5,), (5,), lambda y: y @ layer.weight)
    x = torch.rand(2, 5, requires_grad=True)
    with torch.autocast("cpu", torch.bfloat16):
        out = A(x)
    out.sum().backward()
    assert relative(x.grad[0], layer.weight.detach().sum(0)) < 1e-6
    assert relative(layer.weight.grad[0], x.detach().sum(0)) < 1e-2


@pytest.mark.parametrize(
    "make",
    [
        lambda v: tq.Learnt(SHAPE, v),
        lambda v: tq.Learnt(SHAPE, 0.5, v),
        lambda v: tq.Term(GRADIENT, weight=tq.schedules.Geometric(3.0, v, 4)),
        lambda v: tq.Term(
            GRADIENT, None, P.Blend(P.Huber(), P.Square(), tq.schedules.Linear(0, v, 2))
        ),
        lambda v: tq.Term(projector(tq.ParallelBeam(turn(4), 7, detector_offset=v))),
        lambda v: tq.Term(
            tq.Projector(tq.ConeBeam(turn(4), (3, 7), 1.0, 9, 14, tilt=v), (1, *SHAPE))
        ),
        lambda v: tq.Term(v * GRADIENT),
        lambda v: v * tq.Term(GRADIENT),
    ],
)
def test_a_parameter_is_followed_as_it_is_trained(make):
    value, x = parameter(value=0.3), torch.rand(1, *SHAPE, dtype=F64)
    f = make(value)
    assert any(each is value for each in f.parameters())
    optimizer = torch.optim.Adam([value], lr=0.05)
    for _ in range(3):
        optimizer.zero_grad()
        f(x).sum().backward()
        optimizer.step()
    assert abs(value.item() - 0.3) > 1e-3
    assert relative(f(x).detach(), make(value.item())(x)) < 1e-12


def test_a_geometry_and_a_norm_have_no_second_derivative():
    x = torch.rand(SHAPE, dtype=F64)
    for function, value in [
        (lambda angles: projector(tq.ParallelBeam(angles, 7))(x).sum(), turn(3) + 0.2),
        (lambda kernel: tq.Convolution(SHAPE, kernel).norm(), x[:2, :2]),
    ]:
        with pytest.raises(NotImplementedError, match="differentiated again"):
            torch.autograd.functional.hessian(function, value)


def test_a_state_without_the_geometrys_parameters_still_loads():
    layer = tq.nn.DataConsistency(TRAINED["angles"]())
    layer.load_state_dict({"log_weight": torch.tensor(2.0)})
    assert layer.log_weight == 2 and len(layer.state_dict()) == 2


def test_what_cannot_be_followed_is_refused():
    value = parameter()
    with pytest.raises(ValueError, match="Linear or Geometric"):
        tq.schedules.Schedule(lambda step: value / (1 + step), 3)
    f = value * tq.Term(GRADIENT) + tq.Term(IDENTITY, torch.ones(SHAPE))
    value.data.fill_(-1)
    with pytest.raises(ValueError, match="nonnegative: learn its log"):
        tq.solve(f)
    with pytest.raises(ValueError, match="one real number"):
        torch.ones(2) * f
