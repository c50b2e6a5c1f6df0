from pathlib import Path

import numpy as np
import pytest
import skimage.data
import torch

import torchqmm as tq
from torchqmm.restoration import learn_transform, load_transform, save_transform

BRICK = torch.tensor(skimage.data.brick()).double()


def lost_by_keeping_three(image, sparse):
    """The share of the energy that is not in a patch's three largest coefficients, mean aside."""
    energies = tq.PatchDST(image.shape, 4, 4, sparse)(image)[1:] ** 2
    return 1 - energies.topk(3, 0).values.sum() / energies.sum()


def test_the_transform_is_sparse_well_conditioned_and_better_than_the_dct_on_new_pictures():
    S = learn_transform([BRICK[:256, :256]], 4, iterations=40)
    assert S.count_nonzero() <= S.numel() / 4
    assert torch.linalg.cond(S) <= 10
    unseen = BRICK[256:, :256]
    assert lost_by_keeping_three(unseen, S) < lost_by_keeping_three(unseen, None)


def test_the_scale_of_the_pictures_does_not_matter():
    one, other = (learn_transform([BRICK[:64, :64] * k], 4, iterations=5) for k in (1, 1 / 256))
    assert torch.allclose(one, other)


@pytest.mark.parametrize("images", [[], [torch.ones(16, 16)], [torch.full((9, 9), torch.nan)]])
def test_there_must_be_something_to_learn(images):
    with pytest.raises(ValueError, match="learn"):
        learn_transform(images)


def test_a_transform_survives_its_file(tmp_path):
    S = torch.randn(16, 16)
    save_transform(tmp_path / "s.npz", S)
    assert torch.equal(load_transform(tmp_path / "s.npz"), S)
    np.savez(tmp_path / "other.npz", tree=np.array([{}]))
    with pytest.raises(ValueError, match="not a torchqmm transform"):
        load_transform(tmp_path / "other.npz")


def test_format_1_still_opens():
    S = load_transform(Path(__file__).with_name("transform_format_1.npz"))
    assert torch.equal(S, torch.arange(16.0, dtype=torch.float64).view(4, 4))
