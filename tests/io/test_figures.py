"""Each kind of figure, really drawn. In most other tests they are saved blank."""

import numpy as np
import pytest
import torch
from PIL import Image

import torchqmm as tq
from torchqmm.io.reports import figures

pytestmark = pytest.mark.figures


def grey(path):
    return np.asarray(Image.open(path).convert("L"))


@pytest.mark.parametrize(
    "values",
    [[5.0], [9.0, 2.0, torch.nan], [[1e30, 3.0], [1.0, 2.0], [1e-30, -4.0], [0.0, -4.0]]],
    ids=["no iteration", "a failure", "a batch over many decades"],
)
def test_any_history_is_drawn(values, tmp_path):
    values = torch.tensor(values, dtype=torch.float64)
    history = tq.History(values, values.abs(), values.abs(), torch.ones_like(values).long(), values)
    result = tq.Result(torch.zeros(1), values[-1], (tq.Status.CONVERGED,), history)
    figures.save_convergence(result, "a diagnosis", tmp_path / "a.png")
    assert all(third.min() < 50 for third in np.array_split(grey(tmp_path / "a.png"), 3, 1))


@pytest.mark.parametrize("shape", [(1300, 40), (3, 20, 20), (9, 20, 20)])
def test_a_preview_shows_each_image_in_the_greys_of_the_last(shape, tmp_path):
    last = (torch.arange(shape[-1]) >= shape[-1] // 2).float().expand(shape)
    figures.save_preview({"first": torch.full(shape, 0.25), "last": last}, tmp_path / "a.png")
    shares = np.bincount(grey(tmp_path / "a.png").ravel(), minlength=256)[:255]
    assert set(shares.argsort()[-2:]) == {0, 64}


def test_pictures_and_transforms_keep_their_values(tmp_path):
    red = torch.tensor([1.0, 0, 0]).expand(6, 9, 3)
    figures.save_pictures({"grey": torch.full((6, 9), 0.25), "red": red}, tmp_path / "a.png")
    left, right = np.array_split(np.asarray(Image.open(tmp_path / "a.png").convert("RGB")), 2, 1)
    assert (left == 64).all(-1).mean() > 0.5 and (right == (255, 0, 0)).all(-1).mean() > 0.5
    figures.save_transform_rows(torch.eye(4), tmp_path / "b.png")
    assert (grey(tmp_path / "b.png") == 128).mean() > 0.3
