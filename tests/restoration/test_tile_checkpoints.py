"""A finished tile is reused for the very same problem, and for no other."""

import pytest
import torch
from helpers import random_prior

import torchqmm as tq
from torchqmm.restoration import deblur, denoise, gaussian_kernel, inpaint, tasks

PICTURE = torch.rand(12, 12, generator=torch.Generator().manual_seed(0)) + 3 * torch.eye(12)
KNOWN = torch.arange(144).view(12, 12) % 7 > 0
CHANGED = PICTURE.clone()
CHANGED[5, 6] += 0.01  # One known pixel, which the median does not see.
FOR_ALL = [
    {"image": CHANGED},
    {"strength": 2},
    {"nonnegative": True},
    {"method": "3mg"},
    {"stop": tq.stopping.Stationarity(0.1)},
]


@pytest.mark.parametrize(
    ("task", "given", "changes"),
    [
        (denoise, {"prior": random_prior(4)}, [{"prior": random_prior(4, 1)}, {"min_noise": 2}]),
        (deblur, {"kernel": gaussian_kernel(0.4, 3)}, [{"kernel": gaussian_kernel(0.5, 3)}]),
        (inpaint, {"known": KNOWN}, [{"known": KNOWN.T}, {"transform": torch.eye(16)}]),
    ],
)
def test_another_problem_is_refused(task, given, changes, tmp_path, monkeypatch):
    # The search for a strength would take most of the time, and plays no part here.
    monkeypatch.setattr(tasks, "best_of", lambda priors, _: (priors[0], 0.1))
    given = {"image": PICTURE, "prior": "plain", "checkpoint": tmp_path, **given}
    first = task(**given)
    for change in [*FOR_ALL, *changes]:
        with pytest.raises(ValueError, match="different problem"):
            task(**given | change)
    again = task(**given, max_iter=0)  # Only the saved tile can have converged.
    assert again.converged and torch.equal(again.x, first.x)
