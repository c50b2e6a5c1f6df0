import copy
import gc
import io
import pickle

import pytest
import torch
from helpers import F64, dense, relative, small_ct

import torchqmm as tq
from torchqmm import potentials as P
from torchqmm.schedules import Linear
from torchqmm.stopping import BackwardError, FixedCount, GradientNorm


def inner_system(f, x):
    s = f.surrogate(x)
    W = dense(lambda basis: torch.stack([s.curvature(e) for e in basis]), x.shape)
    return W, -s.gradient.flatten()


def test_one_step_is_algorithm_2():
    f, x = small_ct(size=10), torch.rand(10, 10, dtype=F64)
    (W, r), y = inner_system(f, x), x.flatten().clone()
    p = s = r / W.diagonal()
    gains = []
    while len(gains) <= 3 or sum(gains[-3:]) > 1e-2 * sum(gains):
        beta = r @ s
        alpha = beta / (p @ W @ p)
        y, r = y + alpha * p, r - alpha * W @ p
        s = r / W.diagonal()
        p = s + (r @ s) / beta * p
        gains.append(alpha * beta)
    optimizer = tq.QMMOptimizer([x], f, contraction=1e-2, delay=3)
    assert optimizer.step() == pytest.approx(float(f(x)))
    assert relative(x.flatten(), y) < 1e-10
    assert optimizer.history.inner_iterations.tolist() == [0, len(gains)]


def test_the_true_contraction_is_near_its_target_for_a_long_delay():
    f, start = small_ct(weight=0.002), torch.rand(20, 20, dtype=F64)
    W, r = inner_system(f, start)
    exact = torch.linalg.solve(W, r)

    def contraction_when_tested(delay):
        optimizer = tq.QMMOptimizer([start.clone()], f, 1e-4, delay)
        optimizer.step()
        x, count = start.clone(), int(optimizer.history.inner_iterations[-1]) - delay
        tq.QMMOptimizer([x], f, inner=FixedCount(count)).step()
        error = (x - start).flatten() - exact
        return error @ W @ error / (exact @ W @ exact)

    assert 0.5e-4 < contraction_when_tested(25) < 1.2e-4 < contraction_when_tested(1)


def test_the_backward_error_is_met():
    f, x = small_ct(size=10), torch.rand(10, 10, dtype=F64)
    W, r = inner_system(f, x)
    v = W @ x.flatten() + r
    tq.QMMOptimizer([x], f, inner=BackwardError(1e-6)).step()
    error = (W @ x.flatten() - v).norm() / (torch.linalg.matrix_norm(W, 2) * x.norm() + v.norm())
    assert 1e-8 < error <= 1e-6


@pytest.mark.parametrize(
    "options", [{}, {"memory": 2}, {"bounds": (0, None), "preconditioner": "auto"}]
)
@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_resumes_exactly(options, dtype):
    f = small_ct(P.SmoothedIdentity(Linear(1, 0.01, 8)), dtype=dtype)
    x, y = torch.zeros(2, 20, 20, dtype=dtype)
    first, second = (tq.QMMOptimizer([v], f, **options) for v in (x, y))
    for _ in range(4):
        first.step()
    file = io.BytesIO()
    torch.save(first.state_dict(), file)
    file.seek(0)
    second.load_state_dict(torch.load(file, weights_only=True))
    for _ in range(8):
        assert first.step() == second.step()
    assert torch.equal(x, y)
    assert torch.equal(first.history.objective, second.history.objective)


def test_a_plain_loop_ends_in_float32():
    x = torch.zeros(20, 20)
    optimizer = tq.QMMOptimizer([x], small_ct(dtype=torch.float32), stop=GradientNorm(1e-12))
    with pytest.warns(tq.ConvergenceWarning, match="float64"):
        while not optimizer.converged:
            optimizer.step()
    assert optimizer.status == "precision_limit"
    assert relative(x.double(), tq.solve(small_ct()).x) < 1e-3


def test_a_plain_loop_raises_on_nan():
    optimizer = tq.QMMOptimizer([torch.full((20, 20), torch.nan, dtype=F64)], small_ct())
    with pytest.raises(FloatingPointError, match="NaN"):
        while not optimizer.converged:
            optimizer.step()
    assert optimizer.status == "non_finite"


def test_follows_changes_made_between_steps():
    data, x = torch.nn.Parameter(torch.ones(3)), torch.nn.Parameter(torch.zeros(3))
    optimizer = tq.QMMOptimizer([x], tq.Term(tq.Identity((3,)), data))
    adam = torch.optim.Adam([data], lr=0.5)
    for _ in range(3):
        optimizer.step()
        assert optimizer.converged and torch.allclose(x, data)
        (data**2).sum().backward()
        adam.step()
        assert not optimizer.converged


def test_steps_leave_no_tensors_behind():
    def live():
        gc.collect()
        return sum(type(thing) is torch.Tensor for thing in gc.get_objects())

    x = torch.zeros(20, 20, dtype=F64, requires_grad=True)
    optimizer = tq.QMMOptimizer([x], small_ct(), inner=FixedCount(1))
    counts = []
    for _ in range(2):
        for _ in range(100):
            assert not optimizer.step().requires_grad
        counts.append(live())
    assert counts[0] == counts[1] and not optimizer.converged


def fused_step(f):
    data = f.terms[0].data
    data.grad = -torch.ones(2)
    torch.optim.Adam([data], 1.0, fused=True).step()


CHANGES = {
    "a fused optimizer": lambda f, *_: fused_step(f),
    "through .data": lambda f, *_: f.terms[0].data.data.mul_(2),
    "a weight": lambda f, *_: setattr(f.terms[1], "weight", 3.0),
    "a scale": lambda f, *_: setattr(f.terms[1].potential, "scale", 0.2),
    "a potential": lambda f, *_: setattr(f.terms[1], "potential", P.Square()),
    "a factor": lambda f, *_: setattr(f.terms[1].operator, "factor", 0.5),
    "a captured tensor": lambda _, gain, __: gain.add_(1),
    "a bound": lambda _, __, upper: upper.fill_(0.1),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
@pytest.mark.parametrize("as_function", [False, True])
def test_notices_any_change(change, as_function):
    gain, upper, x = torch.ones(2), torch.full((2,), 9.0), torch.zeros(2)
    own = tq.FunctionOperator(lambda v: gain * v, (2,), (2,))
    f = tq.Term(own, torch.nn.Parameter(torch.tensor([1.0, 2.0])))
    f += tq.Term(1 * tq.Identity((2,)), None, P.MinimalSurfaces(1.0))
    optimizer = tq.QMMOptimizer([x], f.surrogate if as_function else f, bounds=(None, upper))
    for _ in range(2):
        assert not optimizer.converged
        while not optimizer.converged:
            optimizer.step()
        assert torch.allclose(x, tq.solve(f, bounds=(None, upper)).x, atol=1e-4)
        change(f, gain, upper)


def test_a_closures_loss_is_not_dropped_without_a_word(recwarn):
    x, f = torch.nn.Parameter(torch.zeros(4)), tq.Term(tq.Identity((4,)), torch.ones(4))
    for harmless in (lambda: None, lambda: f(x), lambda: f(x).sum()):
        tq.QMMOptimizer([x], f).step(harmless)
    assert not recwarn
    with pytest.warns(UserWarning, match="closure"):
        tq.QMMOptimizer([x], f).step(lambda: f(x) + x.square().sum())


def as_in_lightning(loss, accumulated):
    def closure():
        scaled = loss() / accumulated
        if scaled.requires_grad:
            scaled.backward()
        return scaled.detach().clone()

    return closure


@pytest.mark.parametrize("accumulated", [1, 3])
@pytest.mark.parametrize("as_function", [False, True])
def test_a_detached_loss_is_judged_by_its_value(accumulated, as_function, recwarn):
    x, edges = torch.nn.Parameter(torch.rand(2, 9)), tq.Term(tq.Gradient((9,)), None, P.Huber(0.1))
    fit = tq.Term(tq.Identity((9,)), torch.randn(2, 9))
    f = fit + edges
    optimizer = tq.QMMOptimizer([x], f.surrogate if as_function else f)
    for loss in (lambda: f(x).sum(), lambda: f(x).mean(), lambda: (fit(x) + edges(x)).sum()):
        optimizer.step(as_in_lightning(loss, accumulated))
    optimizer.step(lambda: f(x).sum().item())
    assert not recwarn
    for loss in (lambda: f(x).sum() + 0.01 * x.square().sum(), lambda: 0 * x.sum()):
        with pytest.warns(UserWarning, match="closure"):
            optimizer.step(as_in_lightning(loss, accumulated))


def test_an_added_loss_is_noticed_while_it_is_still_zero():
    x, f = torch.nn.Parameter(torch.zeros(4)), tq.Term(tq.Identity((4,)), torch.ones(4))
    with pytest.warns(UserWarning, match="closure"):
        tq.QMMOptimizer([x], f).step(lambda: f(x) + x.square().sum())


SCHEDULERS = {
    "StepLR": (1,),
    "LambdaLR": (abs,),
    "CosineAnnealingWarmRestarts": (5,),
    "CyclicLR": (0.1, 1.0),
    "OneCycleLR": (0.1, 10),
    "ReduceLROnPlateau": ("min", 0.1, 0),
}


@pytest.mark.parametrize("name", SCHEDULERS)
def test_a_scheduler_is_told_that_there_is_no_learning_rate(name):
    first = tq.QMMOptimizer([torch.zeros(4)], tq.Term(tq.Identity((4,)), torch.ones(4)))
    first.load_state_dict(first.state_dict())
    for optimizer in (first, copy.deepcopy(first), pickle.loads(pickle.dumps(first))):
        with pytest.raises(TypeError, match=r"no learning rate.*remove the scheduler"):
            scheduler = getattr(torch.optim.lr_scheduler, name)(optimizer, *SCHEDULERS[name])
            scheduler.step(1.0)  # An older torch's ReduceLROnPlateau looks only now.
        assert optimizer.param_groups[0].get("lr") is None and optimizer.step() < 1e-10


def test_groups_work_as_in_torch():
    f, (x, y) = small_ct(), torch.zeros(2, 20, 20, dtype=F64)
    grouped, plain = (
        tq.QMMOptimizer([{"params": x, "delay": 1}], f),
        tq.QMMOptimizer([y], f, delay=1),
    )
    assert grouped.step() == plain.step()
    grouped.param_groups[0]["inner"] = FixedCount(2)
    grouped.step()
    assert grouped.history.inner_iterations[-1] == 2
    with pytest.raises(ValueError, match="one group"):
        grouped.add_param_group({"params": torch.zeros(3)})
    assert len(grouped.param_groups) == 1
    with pytest.warns(UserWarning, match="no use for lr"):
        tq.QMMOptimizer([{"params": x, "lr": 0.1}], f)


def test_the_state_dict_hooks_see_the_whole_state():
    f, (x, y), seen = small_ct(), torch.zeros(2, 20, 20, dtype=F64), []
    first, second = tq.QMMOptimizer([x], f, delay=2), tq.QMMOptimizer([y], f)
    first.step()
    first.register_state_dict_post_hook(lambda _, state: {"wrapped": state})
    second.register_load_state_dict_pre_hook(lambda _, state: state["wrapped"])
    second.register_load_state_dict_post_hook(lambda _: seen.append(y.clone()))
    second.load_state_dict(first.state_dict())
    assert torch.equal(seen[0], x) and first.step() == second.step()
