"""A user's own code: its usual mistakes are named, and autograd reaches it in any mode."""

import pytest
import torch
from helpers import relative

import torchqmm as tq

S = (1, 8, 8)


@pytest.mark.parametrize(
    ("function", "adjoint", "message"),
    [
        (torch.nn.Conv2d(1, 1, 3, padding=1), None, "affine"),
        (torch.relu, None, "not linear"),
        (lambda x: x.roll(1, -1), lambda y: y.roll(-1, -1) / 64, "0.01562 times its transpose"),
        (lambda x: x.roll(1, -1), lambda y: 1.03 * y.roll(-1, -1), "1.03 times its transpose"),
        (lambda x: x.cumsum(-1), lambda y: y.diff(prepend=0 * y[..., :1]), "another operator"),
    ],
)
def test_a_faulty_operator_is_named_at_the_start(function, adjoint, message):
    own = tq.FunctionOperator(function, S, S, adjoint)
    f = tq.Term(2 * own + tq.Identity(S), torch.rand(S))
    with pytest.raises(ValueError, match=message):
        tq.solve(f, max_iter=0)
    with pytest.raises(ValueError, match=message):
        tq.QMMOptimizer([torch.zeros(S)], f)


def test_an_adjoint_that_is_only_near_the_transpose_draws_a_warning():
    line, strip = (
        tq.Projector(tq.ParallelBeam([0.3, 1, 2], 12), S, model=m) for m in ("line", "strip")
    )
    own = tq.FunctionOperator(line, S, line.out_shape, strip.adjoint)
    with pytest.warns(UserWarning, match="not its exact transpose"):
        assert tq.solve(tq.Term(own, line(torch.rand(S))), max_iter=2).iterations == 2


@torch.inference_mode()
def test_autograd_reaches_what_was_made_in_inference_mode():
    class Arctangent(tq.potentials.Potential):
        def profile(self, squared):
            return (squared * unit).atan()

    def squares(x):
        value = ((gain * x.requires_grad_() - 1) ** 2).sum()
        return tq.Surrogate(value, torch.autograd.grad(value, x)[0], lambda d: 2 * gain**2 * d)

    gain, unit, ones = 0.5 + torch.rand(S), torch.ones(()), torch.ones(S)
    layer = torch.nn.Conv2d(1, 1, 1, bias=False)
    own = tq.FunctionOperator(lambda x: gain * x, S, S)
    free = tq.composite.Penalty.l1(0.0)
    for result in (
        tq.solve(tq.Term(own, ones, Arctangent())),
        tq.solve(squares, ones),
        tq.composite.proximal_gradient(lambda x: ((gain * x - 1) ** 2).sum(), free, ones),
    ):
        assert relative(result.x, 1 / gain) < 1e-4
    assert torch.allclose(tq.FunctionOperator(layer, S, S).adjoint(ones), layer(ones))


MATRIX = torch.randn(9, 4, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))


class OnlyComplex(tq.LinearOperator):
    def forward(self, x):
        return x @ MATRIX.T

    def adjoint(self, y):
        return y @ MATRIX.conj()


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("kind", ["subclass", "function", "composed"])
def test_an_operator_that_takes_only_complex_tensors(kind, dtype):
    A = OnlyComplex((4,), (9,))
    A = tq.FunctionOperator(lambda v: v @ MATRIX.T, (4,), (9,)) if kind == "function" else A
    A = A @ tq.Identity((4,)) if kind == "composed" else A
    x = torch.randn(2, 4, dtype=dtype)
    assert tq.dot_test(A) < 1e-13
    found = tq.solve(tq.Term(A, A(x)), torch.zeros_like(x), stop=tq.stopping.Stationarity(1e-9)).x
    torch.testing.assert_close(found, x)


def test_a_subclass_that_autograd_follows_in_part_or_not_at_all():
    class Half(tq.LinearOperator):
        def forward(self, x):
            return x + torch.from_numpy(x.detach().numpy().mean(-1, keepdims=True))

        adjoint = forward

    class NoAdjoint(tq.LinearOperator):
        def forward(self, x):
            return torch.from_numpy(2 * x.detach().numpy())

    x, A = torch.ones(999, requires_grad=True), Half((999,), (999,))
    for product in (torch.compile(A, backend="aot_eager"), A):
        assert (torch.autograd.grad(product(x).sum(), x)[0] == 2).all()
    out = NoAdjoint((999,), (999,))(x) + x
    with pytest.raises(TypeError, match="give its adjoint"):
        out.sum().backward()


def test_a_subclass_that_reuses_its_output_or_takes_more_arguments():
    class Linked(tq.LinearOperator):
        memory = torch.zeros(3)

        def forward(self, x, gain=2):
            return self.memory.copy_(gain * x.detach())

        adjoint = forward

    A, x = Linked((3,), (3,)), torch.ones(3, requires_grad=True)
    assert A(x).tolist() == [2, 2, 2]
    with pytest.raises(NotImplementedError, match="give it x alone"):
        (A(x, gain=3) + x).sum().backward()


@pytest.mark.parametrize("as_parameter", [False, True])
def test_a_subclass_may_hold_a_norm_of_its_own(as_parameter):
    A, value = tq.Identity((2,)), torch.tensor(3.0)
    if as_parameter:
        A.norm = torch.nn.Parameter(value)
    else:
        A.register_buffer("norm", value)
    assert A.norm == 3 and list(A.state_dict()) == ["norm"]
