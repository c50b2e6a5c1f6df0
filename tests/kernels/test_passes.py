"""The solver's fused passes against their reference implementations, and their buffers."""

import pytest
import torch
from helpers import F64, dense, relative
from hypothesis import given
from hypothesis import strategies as st

import torchqmm as tq
from torchqmm.kernels.algebra import steps
from torchqmm.kernels.filters import differences, fourier
from torchqmm.kernels.runtime import buffers


def flat(value):
    if isinstance(value, torch.Tensor):
        return value.flatten().double()
    return torch.cat([flat(each) for each in value if each is not None])


def same_in_torch(module, function, tolerance=1e-12):
    fast = flat(function())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "compiled_for", lambda *_: False)
        return relative(fast, flat(function())) < tolerance


@given(st.sampled_from([5, 4096, 9001]), st.booleans())
def test_the_passes_of_an_iteration(size, varying):
    x, g, d, earlier, slope = torch.randn(5, 2, size, dtype=F64)
    low = -torch.rand_like(x) if varying else torch.tensor(-0.5, dtype=F64)
    limits, length = (low, low + 1), torch.tensor([0.3, 2.0], dtype=F64)
    x = x.clamp(*limits)
    free = steps.unblocked(x, g, limits)

    def passes():
        return (
            steps.measure(x, g, 1 + d**2, limits, (earlier, slope)),
            steps.project(x, d, g, free, limits),
            steps.move(x, length, d, limits),
            steps.gradient_change((slope, g), free, length, [d, earlier, x]),
        )

    assert same_in_torch(steps, passes)


@given(st.lists(st.sampled_from([1, 2, 9, 10, 18, 35]), min_size=1, max_size=3), st.booleans())
def test_the_stencils_at_any_width(shape, narrow):
    x, v, q, local, inverse = torch.rand(5, 2, *shape, dtype=torch.float32 if narrow else F64)
    spacing = (0.7, 1.0, 1.3)[: len(shape)]

    def passes():
        differences.add_normal(out := local.clone(), q, v.float(), spacing)
        relaxed = differences.relax(x, v, local, [(q, spacing)], inverse, 0.6)
        return out, relaxed, differences.inner(x, v.float(), spacing)

    assert same_in_torch(differences, passes, 1e-6)
    diagonal = tq.Gradient(shape, spacing).gram_diagonal(q[:, None].expand(-1, len(shape), *shape))
    assert torch.allclose(differences.normal_diagonal(q, spacing), diagonal)


@pytest.mark.parametrize("shape", [(6, 8), (2, 7, 5)])
def test_the_coarse_filter_is_symmetric(shape):
    response = torch.ones(1, 4, 1, dtype=F64) * torch.rand(3, dtype=F64)
    gain = torch.full((1,) * (len(shape) + 1), 0.7, dtype=F64)

    def apply(xs):
        return torch.cat([fourier.filtered_coarsely(x[None], response, gain) for x in xs])

    assert relative(dense(apply, shape), dense(apply, shape).T) < 1e-14
    assert same_in_torch(fourier, lambda: dense(apply, shape))


def test_a_buffer_comes_back_only_when_nothing_holds_it():
    with buffers.reusing():
        first = buffers.empty((1 << 20,), F64)
        address, view = first.data_ptr(), first[5:]
        del first
        other = buffers.empty((1 << 20,), F64)
        assert other.data_ptr() != address
        del view
        assert buffers.empty((1 << 20,), F64).data_ptr() == address
