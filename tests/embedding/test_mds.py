import warnings

import numpy as np
import pytest
import sklearn.manifold
import torch
from helpers import DEVICES, F64, never_rises, relative
from hypothesis import given
from hypothesis import strategies as st

import torchqmm as tq
from torchqmm.embedding import mds, stress, tucker_distance

TIGHT = tq.stopping.Stationarity(1e-8)


def distances(points):
    return (points[:, None] - points).norm(dim=-1)


def guttman(x, D, W):
    """One step of weighted SMACOF, with a dense pseudo-inverse."""

    def laplacian(A):
        return A.sum(1).diag() - A

    return laplacian(W).pinverse() @ laplacian((W * D / distances(x)).nan_to_num(0, 0)) @ x


def test_an_exact_step_is_the_guttman_transform():
    D, W, x = (
        distances(torch.randn(20, 5, dtype=F64)),
        torch.rand(20, 20, dtype=F64),
        torch.randn(20, 3, dtype=F64),
    )
    W = (W + W.T).fill_diagonal_(0)
    exact = tq.methods.QMM(tq.stopping.EnergyNorm(1e-14, 3), 0, tq.methods.IncompleteCholesky(0.05))
    result = mds(D, 3, weights=W, x0=x, method=exact, max_iter=1)
    assert relative(result.x - result.x.mean(0), guttman(x, D, W)) < 1e-8
    assert result.history.objective.tolist() == pytest.approx(
        [stress(v, D, W) for v in (x, result.x)]
    )


@pytest.mark.parametrize("method", [None, "paper", "3mg"])
def test_it_is_at_least_as_low_as_scikit_learn(method):
    points = torch.randn(60, 4, dtype=F64) * torch.tensor([5, 3, 1, 1])
    D = distances(points)
    x, reported = sklearn.manifold.smacof(
        D.numpy(), random_state=0, eps=1e-9, max_iter=999, normalized_stress=False
    )
    assert stress(x, D) == pytest.approx(reported, rel=1e-4)
    result = mds(points=points, method=method)
    assert result.objective == pytest.approx(stress(result.x, D))
    assert never_rises(result.history.objective)
    assert result.objective < reported * (1.0001 if method is None else 1.2)


@given(st.integers(0, 99), st.integers(1, 4), st.sampled_from([1e-20, 1.0, 1e15]))
def test_a_euclidean_set_comes_back_in_any_units(seed, dimensions, unit):
    points = torch.randn(25, dimensions, generator=torch.Generator().manual_seed(seed))
    with warnings.catch_warnings():
        if dimensions == 1:  # A line's minimum in the plane is so flat that rounding may end it.
            warnings.filterwarnings("ignore", ".*rounding errors", tq.ConvergenceWarning)
        x = mds(distances(points) * unit, max(2, dimensions), seed=seed).x
    assert x.dtype == torch.float32
    assert relative(distances(x / unit), distances(points)) < 2e-3


@pytest.mark.parametrize("device", DEVICES)
def test_missing_entries_are_filled_in_and_need_no_mirror_image(device):
    D = distances(torch.rand(40, 2, dtype=F64))
    known = torch.where(torch.rand(40, 40).triu(1) > 0.5, D, torch.nan)
    result = mds(known.to(device), stop=TIGHT)
    assert relative(distances(result.x.cpu()), D) < 1e-6


def test_relative_weights_are_inverse_squares():
    D = distances(torch.randn(15, 6, dtype=F64))
    named = mds(D, weights="relative", stop=TIGHT)
    spelt = mds(D, weights=(D**-2).fill_diagonal_(0), x0=named.x, stop=TIGHT)
    assert spelt.objective == pytest.approx(named.objective) == stress(named.x, D, "relative")
    assert spelt.iterations <= 1


@pytest.mark.parametrize("method", [None, "paper"])
def test_pinned_points_stay_and_locate_the_others(method):
    points = torch.rand(12, 2, dtype=F64) * 10 + 100
    x0 = torch.where(torch.arange(12)[:, None] < 5, points, torch.nan)
    x = mds(points=points, x0=x0, pinned=[0, 1, 2], stop=TIGHT, method=method).x
    assert torch.equal(x[:3], points[:3])
    assert torch.allclose(x, points)


def test_a_start_with_all_points_together_is_no_trap():
    points = torch.tensor([[0.0, 0], [1, 0], [0, 1]])
    assert mds(points=points, x0=torch.zeros(3, 2)).objective < 1e-8


def test_many_features_give_the_same_distances():
    points = torch.randn(30, 2) @ torch.randn(2, 784) + 1000
    assert relative(distances(mds(points=points).x), distances(points)) < 1e-4


def test_the_tucker_distance_sees_only_shape():
    x = torch.randn(9, 2, dtype=F64)
    D, turn = (
        distances(torch.randn(9, 3, dtype=F64)),
        torch.linalg.qr(torch.randn(2, 2, dtype=F64)).Q,
    )
    assert tucker_distance(x, 3 * x @ turn + 1, D) < 1e-14
    line, triangle = [[0.0], [1.0], [2.0]], [[0, 0], [2, 0], [1, 3**0.5]]
    assert tucker_distance(line, triangle, np.ones((3, 3))) == pytest.approx(1 - 4 / 18**0.5)
    assert stress(5 * x, distances(x), rescale=True) < 1e-20


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dissimilarities": torch.ones(3, 2)}, "points="),
        ({"dissimilarities": -torch.ones(3, 3)}, "nonnegative"),
        ({"dissimilarities": torch.zeros(3, 3)}, "nothing to embed"),
        (
            {"points": torch.eye(4), "weights": torch.eye(2).kron(torch.ones(2, 2))},
            "points 0 and 2",
        ),
        ({"points": torch.eye(3), "pinned": [0]}, "places in x0"),
        ({"points": torch.eye(3), "x0": torch.ones(2, 3)}, r"must be \(3, 2\)"),
        ({"points": torch.eye(3)[[0, 0, 1]], "weights": "relative"}, "repeated points"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        mds(**arguments)


def test_too_many_points_are_refused_at_once():
    with pytest.raises(MemoryError, match="a sample of the points"):
        mds(points=torch.zeros(2_000_000, 1))


@pytest.mark.parametrize("form", ["lower", "upper NaN", "masked", "reversed", "uneven weights"])
def test_mds_and_stress_read_a_matrix_alike(form):
    D, W = distances(torch.randn(12, 4, dtype=F64)).numpy(), None
    above = np.triu(np.ones((12, 12), bool))
    given = {
        "lower": np.tril(D),
        "upper NaN": np.where(above, np.nan, D),
        "masked": np.ma.array(D + 9 * above, mask=above),
        "reversed": D[::-1].copy()[::-1],
    }.get(form, D)
    if form == "uneven weights":
        W = torch.rand(12, 12, dtype=F64).fill_diagonal_(torch.nan)
    result = mds(given, weights=W)
    assert result.objective == pytest.approx(stress(result.x, given, W)) == stress(result.x, D, W)


def test_a_flat_start_unfolds_and_a_mask_may_be_integers():
    points, mask = torch.randn(20, 3, dtype=F64), np.eye(20, dtype=int)[7]
    x0 = torch.nn.functional.pad(mds(points=points).x, (0, 1))
    result = mds(points=(points + 5e6).tolist(), dimensions=3, x0=x0, pinned=mask)
    assert (result.x == x0).all(1).tolist() == mask.tolist()
    assert result.objective < stress(x0, distances(points)) / 2


@pytest.mark.parametrize(("seed", "reach"), [(0, 0.25), (1, 0.2), (2, 0.3)])
def test_near_distances_alone_give_an_unfolded_map(seed, reach):
    D = distances(torch.rand(150, 2, dtype=F64, generator=torch.Generator().manual_seed(seed)))
    result = mds(D.where(reach > D, torch.nan))
    # A point with only two neighbours may lie on either side of them.
    assert result.objective < 1e-10 and (distances(result.x) - D).abs().median() < 1e-4
