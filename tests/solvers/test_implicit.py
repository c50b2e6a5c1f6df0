import pytest
import torch
from helpers import F64, relative, slow, small_ct, turn

import torchqmm as tq
from torchqmm import potentials as P

TIGHT = tq.stopping.GradientNorm(1e-12)


@pytest.mark.parametrize("bounded", [slow(False), True])
@pytest.mark.parametrize("kind", [slow(P.MinimalSurfaces), P.Lorentzian, slow(P.Lange3)])
def test_gradcheck_for_everything_at_once(kind, bounded):
    A = tq.Projector(tq.ParallelBeam(turn(5, 3.0), 6), (4, 4))

    def minimum(data, weights, strength, scale, kernel, lower):
        f = tq.Term(A, data, weight=weights) + tq.Term(
            tq.Gradient((4, 4)), None, kind(scale), strength
        )
        f += tq.Term(tq.Convolution((4, 4), kernel), None, kind(scale), 0.2)
        result = tq.solve(f, stop=TIGHT, bounds=(lower, 0.6) if bounded else None)
        assert not bounded or ((result.x == lower).any() and (result.x == 0.6).any())
        return result.x, result.objective

    inputs = (
        A(torch.rand(2, 4, 4, dtype=F64)),
        0.5 + torch.rand(5, 6, dtype=F64),
        0.1 + 0.1 * torch.rand(2, 1, 4, 4, dtype=F64),
        torch.tensor(0.6, dtype=F64),
        torch.randn(2, 2, 3, dtype=F64) / 2,
        torch.tensor(0.3, dtype=F64),
    )
    assert torch.autograd.gradcheck(minimum, [v.requires_grad_() for v in inputs], fast_mode=True)


def test_least_squares_has_the_dense_derivative():
    matrix, data = torch.randn(7, 4, dtype=F64), torch.randn(7, dtype=F64, requires_grad=True)
    tq.solve(tq.Term(tq.SparseMatrix(matrix), data), stop=TIGHT).x[0].backward()
    assert relative(data.grad, matrix.pinverse()[0]) < 1e-10


def test_a_tensor_that_a_function_closes_over_gets_its_gradient():
    gain = torch.tensor(2.0, dtype=F64, requires_grad=True)
    A = tq.FunctionOperator(lambda x: gain * x, (1,), (1,))
    tq.solve(tq.Term(A, torch.ones(1, dtype=F64))).x.backward()
    assert gain.grad == pytest.approx(-1 / 4)


def test_a_parameter_that_autograd_cannot_reach_is_an_error():
    class Opaque(tq.LinearOperator):
        def __init__(self):
            super().__init__((2,), (2,))
            self.gain = torch.nn.Parameter(torch.tensor(2.0))

        def forward(self, x):
            return self.gain * x

        def adjoint(self, y):
            return self.gain.item() * y

    with pytest.raises(TypeError, match="cannot be differentiated"):
        tq.solve(tq.Term(Opaque(), torch.ones(2)))
    with pytest.raises(ValueError, match="cannot be differentiated"):
        tq.Fourier((4,), points=torch.zeros(2, 1, requires_grad=True))


def with_learnt_data():
    fit, edges = small_ct().terms
    data = fit.data.clone().requires_grad_()
    return data, tq.Term(fit.operator, data) + edges


def test_zero_comes_back_as_zero():
    data, f = with_learnt_data()
    (0 * tq.solve(f).x).sum().backward()
    assert not data.grad.any()


def test_an_unconverged_solve_has_the_minimizers_gradient_or_none():
    data, f = with_learnt_data()
    cotangent = torch.randn(f.in_shape, dtype=F64)
    (exact,) = torch.autograd.grad(tq.solve(f).x, data, cotangent)
    with pytest.warns(tq.ConvergenceWarning, match="% from its minimizer.*approximate"):
        (near,) = torch.autograd.grad(tq.solve(f, max_iter=30).x, data, cotangent)
    assert relative(near, exact) < 0.1
    far = tq.solve(f, max_iter=2)
    with pytest.raises(RuntimeError, match=r"raise max_iter.*unrolled"):
        far.x.sum().backward(retain_graph=True)
    with pytest.warns(tq.ConvergenceWarning, match="not that of the minimum"):
        far.objective.backward()


def test_least_squares_on_a_budget_has_the_minimizers_gradient_in_its_data():
    A = small_ct().terms[0].operator
    z, data = (
        torch.zeros(A.in_shape, dtype=F64, requires_grad=True),
        torch.rand(A.out_shape, dtype=F64),
    )
    short, whole = (tq.nn.DataConsistency(A, weight=0.05, max_iter=n) for n in (3, None))
    with pytest.warns(tq.ConvergenceWarning, match="by any factor"):
        (found,) = torch.autograd.grad(short(z, data).sum(), z)
    assert relative(found, torch.autograd.grad(whole(z, data).sum(), z)[0]) < 1e-6


def test_a_nearly_null_space_says_so():
    matrix = torch.randn(5, 9, dtype=F64)
    matrix[4] = matrix[3] + 1e-7 * matrix[4]
    data = torch.zeros(5, dtype=F64, requires_grad=True)
    with pytest.warns(tq.ConvergenceWarning, match="nearly flat"):
        tq.solve(tq.Term(tq.SparseMatrix(matrix), data)).x[0].backward()


def wide_matrix():
    return tq.SparseMatrix(torch.randn(4, 9, dtype=F64) * torch.logspace(0, 1, 9))


def tall_matrix_of_low_rank():
    return tq.SparseMatrix(torch.randn(9, 3, dtype=F64) @ torch.randn(3, 6, dtype=F64))


def coils_that_vanish_outside():
    coils = torch.randn(3, 5, 4, dtype=torch.complex128) * (torch.rand(5, 4) < 0.7)
    return tq.Fourier((5, 4), torch.arange(5)[:, None] != 1, coils)


NULL_SPACES = {
    "wide": wide_matrix,
    "low-rank": tall_matrix_of_low_rank,
    "sense": coils_that_vanish_outside,
    "mask": lambda: tq.Mask(torch.rand(5, 4) < 0.5),
    "gradient": lambda: tq.Gradient((5, 4)),
    "few-views": lambda: tq.Projector(tq.ParallelBeam([0.0, 1.0], 5), (6, 6)),
    "downsampling": lambda: (
        tq.Decimation((6, 6), 2) @ tq.Convolution((6, 6), torch.rand(2, 2, dtype=F64))
    ),
}


@pytest.mark.parametrize("method", [None, slow("qmm")])
@pytest.mark.parametrize("name", NULL_SPACES)
def test_with_a_null_space_the_data_and_the_start_have_the_solvers_own_derivative(name, method):
    A = NULL_SPACES[name]()
    data = torch.randn_like(A(torch.zeros(2, *A.in_shape, dtype=F64))).requires_grad_()
    start = torch.randn_like(A.adjoint(data)).requires_grad_()

    def minimizer(data, start):
        return tq.solve(
            tq.Term(A, data), start, method=method, stop=tq.stopping.Stationarity(1e-9)
        ).x

    # It is linear, so a long difference is exact.
    assert torch.autograd.gradcheck(minimizer, (data, start), eps=0.1, atol=1e-6, fast_mode=True)


def test_a_null_space_in_single_precision():
    A, data = wide_matrix(), torch.randn(4, requires_grad=True)
    tq.solve(tq.Term(A, data)).x[0].backward()
    columns = tq.solve(tq.Term(A, torch.eye(4, dtype=F64))).x[:, 0]
    assert relative(data.grad, columns) < 1e-3


def test_a_start_gets_no_graph_if_the_minimizer_is_unique():
    start = torch.zeros(20, 20, dtype=F64, requires_grad=True)
    assert not tq.solve(small_ct(), start).x.requires_grad


def test_a_minimizer_that_the_solver_chose_says_so():
    weights = torch.rand(4, dtype=F64, requires_grad=True)
    with pytest.warns(tq.ConvergenceWarning, match="not unique"):
        tq.solve(tq.Term(wide_matrix(), torch.ones(4, dtype=F64), weight=weights)).x[0].backward()


def test_an_indefinite_hessian_says_so():
    data = torch.tensor([[-2.0], [2.0]], dtype=F64, requires_grad=True)
    f = tq.Term(tq.Stack([tq.Identity((1,))] * 2), data, P.Lorentzian())
    with pytest.warns(tq.ConvergenceWarning, match="not positive definite"):
        tq.solve(f).x.backward()  # It starts on the hilltop between the two minima.
    assert data.grad.isfinite().all()


def test_what_is_saved_does_not_grow_with_the_iterations():
    def saved(iterations):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: sizes.append(t.numel()) or t, lambda t: t
        ):
            tq.solve(with_learnt_data()[1], max_iter=iterations)
        return sum(sizes)

    assert 0 < saved(2) == saved(30)
