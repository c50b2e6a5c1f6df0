"""Each compiled loop against the torch code that defines it."""

import math
import multiprocessing

import numpy as np
import pytest
import torch
from helpers import F64, relative, turn
from hypothesis import given
from hypothesis import strategies as st

import torchqmm as tq
from torchqmm.kernels.algebra import csr, vectors
from torchqmm.kernels.filters import banded, differences, patches
from torchqmm.kernels.graphs import annealing, pairs
from torchqmm.kernels.projection import engine as projection
from torchqmm.kernels.projection import interpolation
from torchqmm.kernels.projection.symmetry import find_symmetry
from torchqmm.kernels.runtime import threads
from torchqmm.kernels.runtime.dispatch import only_reference


@given(
    st.tuples(st.integers(1, 14), st.integers(1, 14)),
    st.lists(
        st.sampled_from([0, math.pi / 4, math.pi / 2]) | st.floats(-4, 4), min_size=1, max_size=5
    ),
    st.floats(0.2, 4),
    st.sampled_from([0, 0.5, -1.3]),
    st.sampled_from(["line", "linear", "strip"]),
    st.booleans(),
)
def test_projector(shape, angles, bin_size, offset, model, fan):
    geometry = (
        tq.FanBeam(angles, 9, bin_size, 30, 50, offset)
        if fan
        else tq.ParallelBeam(angles, 9, bin_size, offset)
    )
    check_projector(tq.Projector(geometry, shape, (1.0, 0.8) if fan else 1.0, model), 1e-9)


@given(st.integers(0, 10**6), st.sampled_from(["line", "linear"]), st.booleans())
def test_projector_with_arbitrary_3d_views(seed, model, cone):
    torch.manual_seed(seed)
    vectors = torch.randn(6, 4, 3, dtype=F64)
    vectors[:, 0] *= 40 / vectors[:, 0].norm(dim=1, keepdim=True)
    vectors[0] = torch.tensor([[0, 0, 40], [0, 0, 0], [0.5, 0, 0], [0, 1, 0]])  # Along voxel faces.
    geometry = (tq.ConeBeam if cone else tq.ParallelBeam).from_vectors(vectors.flatten(1), (5, 7))
    shape = torch.randint(1, 9, (3,)).tolist()
    check_projector(tq.Projector(geometry, shape, (0.7, 1, 1), model), 1e-11)


def check_projector(A, tolerance, batch=2):
    x, y = (torch.rand(batch, math.prod(shape), dtype=F64) for shape in (A.in_shape, A.out_shape))
    for stored in (True, False):
        engine = projection.Projection(A.rays, stored)
        for v, transposed in ((x, False), (y, True)):
            expected = projection.reference(A.rays, v, transposed, False)
            got = engine.apply(v, transposed, False).flatten(1)
            assert (got - expected).norm() <= tolerance * (1 + expected.norm())


@pytest.mark.parametrize(
    ("geometry", "shape", "base_views"),
    [
        (tq.FanBeam(turn(24), 150, 1.1, 300, 500, 0.3), (101, 101), 6),
        (tq.FanBeam(turn(48), 150, 1.1, 300, 500), (100, 100), 7),
        (tq.ParallelBeam(turn(18, math.pi), 141), (100, 100), 5),
        (tq.ParallelBeam(turn(18, math.pi), 141, 1, 0.25), (100, 100), 9),
        (tq.FanBeam(turn(24), 150, 1.1, 300, 500, 0.3), (60, 130), 12),
        (tq.ParallelBeam(turn(18, math.pi).float(), 141, 1, 0.25), (100, 100), 18),
    ],
)
def test_symmetric_views_share_rows_without_changing_the_result(geometry, shape, base_views):
    A = tq.Projector(geometry, shape)
    assert len(find_symmetry(A.rays).base) == base_views
    check_projector(A, 1e-11, batch=3)


@given(st.lists(st.integers(1, 7), min_size=1, max_size=3))
def test_fused_differences(shape):
    a, b, q, out = torch.rand(4, 2, *shape, dtype=F64)
    spacing, expected = (0.5, 2.0, 1.5)[: len(shape)], out.clone()
    with only_reference():
        products = differences.inner(a, b, spacing)
        differences.add_normal(expected, q, a, spacing)
    differences.add_normal(out, q, a, spacing)
    torch.testing.assert_close((differences.inner(a, b, spacing), out), (products, expected))


@pytest.mark.parametrize("size", [1, 4097, 300_000])
def test_vectors(size):
    stacked, v, factors = (
        torch.rand(3, 2, size),
        torch.rand(2, size, dtype=F64),
        torch.rand(2, 3, dtype=F64),
    )
    for rows in (stacked, [*stacked]):
        assert relative(vectors.dots(rows, v), vectors.dots_reference(rows, v)) < 1e-13
        combined = vectors.combine(v, factors, rows)
        assert relative(combined, vectors.combine_reference(v, factors, rows)) < 1e-15


@pytest.mark.parametrize("after", [1, 3])
def test_banded(after):
    _, bank = tq.Framelet((9,))._banks(True, False)[0]
    x = torch.rand(2, 4, 5, 9, after, dtype=F64)
    assert relative(banded.apply(bank, x, -2), banded.reference(bank, x)) < 1e-15


def test_interpolation():
    views, matrices = torch.rand(2, 3, 5, 6, dtype=F64), torch.rand(3, 3, 4, dtype=F64)
    matrices[:, 0] = matrices[:, 0] / 20 + torch.tensor([0, 0, 0, 0.7])
    arguments = views, matrices, (3, 4, 5)
    assert (
        relative(interpolation.backproject(*arguments), interpolation.reference(*arguments)) < 1e-13
    )


def test_offsets_widen_before_they_overflow():
    assert csr.index_dtype(2**31 - 1, 10) == torch.int32
    assert csr.index_dtype(10, 2**31) == torch.int64


def test_an_error_in_a_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        threads.run(lambda part: 1 / (part - 1), 2)


def large_projection():
    A = tq.Projector(tq.ParallelBeam(torch.linspace(0, 3, 70), 200), (200, 200))
    return A, torch.rand(200, 200)


def test_the_thread_count_changes_only_rounding():
    A, x = large_projection()
    W, chain = tq.PatchDST((200, 200), 8, 1), torch.arange(600).unfold(0, 2, 1)
    picture = torch.randn(200, 200)

    def outcomes():
        return A.adjoint(A(x)), W.adjoint(W(picture)), tq.embedding.layout(chain, max_iter=2).x

    expected, before = outcomes(), torch.get_num_threads()
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            assert all(relative(*pair) < 1e-6 for pair in zip(outcomes(), expected, strict=True))
    finally:
        torch.set_num_threads(before)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork here")
def test_projection_survives_a_fork():
    A, x = large_projection()
    expected = A(x)
    loader = torch.utils.data.DataLoader(
        [x], None, num_workers=1, collate_fn=A, multiprocessing_context="fork", timeout=60
    )
    assert relative(next(iter(loader)), expected) < 1e-6

    def child():
        threads.run(lambda part: np.zeros(1), 2)

    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    process.start()
    process.join(30)
    assert process.exitcode == 0


def test_patches():
    x, offsets, origins = torch.randn(3, 40), torch.tensor([0, 1, 8]), torch.tensor([0, 2, 3, 31])
    cover = patches.Cover(offsets, origins, 40)
    back = cover.add_back(cut := cover.extract(x))
    assert torch.equal(cut, x[:, offsets[:, None] + origins])
    with only_reference():
        torch.testing.assert_close((cover.extract(x), cover.add_back(cut)), (cut, back))


@pytest.mark.parametrize("rows", [5, 1100])
@pytest.mark.parametrize("single", ["a", "b", "no a", None])
def test_stress(rows, single):
    x, (a, b) = torch.randn(3, 1100, dtype=F64), torch.rand(2, rows, 1100, dtype=F64)
    x[:, 1] = x[:, 0]
    tables = {"a": (a[:1], b), "b": (a, b[:1]), "no a": (None, b), None: (a, b)}[single]
    for got, expected in zip(
        pairs.stress(x, *tables, rows), pairs.stress_reference(x, *tables, rows), strict=True
    ):
        assert relative(got, expected) < 1e-12


def test_annealing():
    random = np.random.default_rng(0)
    matrix, order = random.random((21, 21)), random.permutation(21)
    a, b = annealing.by_diagonals(matrix, order), random.random((1, 21))
    assert np.array_equal(a[3], matrix[order, np.roll(order, -3)])
    got, arguments = (
        random.random((2, 3, 21)),
        (a, b, random.integers(1, 11, (2, 9)), np.geomspace(9, 0.1, 9)),
    )
    annealing.relax_reference(expected := got.copy(), *arguments)
    annealing.relax(got, *arguments)
    assert np.allclose(got, expected)


def test_weighted_dot():
    weights, a, b = torch.rand(3, 2, 5000, dtype=F64)
    for some in (weights, weights[:, :1]):
        assert (
            relative(vectors.weighted_dot(some, a, b.float()), (some * a * b.float()).sum(1))
            < 1e-14
        )
