"""How a series changes, on images whose motion is known."""

import pytest
import torch
from helpers import relative
from hypothesis import given
from hypothesis import strategies as st

from torchqmm.tomography.series import motion
from torchqmm.tomography.series.changes import Changes


def ball(centre, radius=6.0):
    grid = torch.meshgrid(*[torch.arange(28.0)] * len(centre), indexing="ij")
    distance = (torch.stack(grid, -1) - torch.as_tensor(centre)).norm(dim=-1)
    return (radius + 0.5 - distance).clamp(0, 1)


@pytest.mark.parametrize("step", [(0.8, -0.4), (0.5, 0.0, -0.7)])
def test_a_moving_ball_is_followed(step):
    x = torch.stack([ball([13 + s * (k - 2) for s in step]) for k in range(5)])
    v, change = motion.velocities(x, 0.1), x.diff(dim=0)
    at_the_edge = v.movedim(1, -1)[change.abs() > 0.4]
    assert torch.allclose(at_the_edge.mean(0), torch.tensor(step), atol=0.15)
    assert motion.changes_along(x, v).norm() < 0.25 * change.norm()
    assert Changes.of(x, 0.1).along(x).abs().mean() < 0.03


@given(st.lists(st.integers(1, 5), min_size=2, max_size=3))
def test_the_matrix_interpolates_as_torch_does(shape):
    x, v = torch.randn(3, *shape), 2 * torch.randn(2, len(shape), *shape)
    where = torch.rand(2, *shape) < 0.7
    where.view(-1)[0] = True
    assert relative(motion.differences_along(v, where)(x), motion.changes_along(x, v)[where]) < 1e-4


def test_a_fade_has_a_rate_and_a_jump_has_no_tie():
    time = torch.arange(6.0).view(-1, 1, 1)
    changes = Changes.of(ball([7, 7], 4) * time / 5 + ball([20, 20], 4) * (time > 2), 0.1)
    assert torch.allclose(changes.rate[:5, 7, 7], torch.tensor(0.2))
    assert changes.steadiness[:5, 7, 7].min() > 0.9 and not changes.rate[:, 20, 20].any()
    assert changes.stillness[:5, 20, 20].round().tolist() == [1, 1, 0, 1, 1]
