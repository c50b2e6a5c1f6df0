import numpy as np
import pytest
import pywt
import torch
from helpers import F64, dense, relative

import torchqmm as tq


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("wavelet", ["haar", "db4", "sym5", "coif2"])
@pytest.mark.parametrize(
    ("shape", "levels"), [((64,), None), ((8,), 3), ((32, 48), None), ((8, 4, 12), 2)]
)
def test_values_are_those_of_pywavelets(wavelet, shape, levels):
    if wavelet == "haar" and shape == (32, 48):
        shape = (32, 64)  # Five levels must divide it.
    x, W = torch.randn(shape, dtype=F64), tq.Wavelet(shape, wavelet, levels)
    bands = pywt.wavedecn(x.numpy(), wavelet, "periodization", levels)
    assert (W.wavelet, W.levels) == (wavelet, len(bands) - 1)
    np.testing.assert_allclose(W(x), pywt.coeffs_to_array(bands)[0], atol=1e-9)


def test_an_odd_last_sample_joins_the_approximation():
    x = torch.randn(11, dtype=F64)
    low, high = pywt.dwt(x[:10].numpy(), "db2", "periodization")
    np.testing.assert_allclose(tq.Wavelet((11,), "db2", 1)(x), [*low, x[10], *high], atol=1e-14)


@pytest.mark.parametrize(
    ("shape", "levels"), [((1,), None), ((37,), 6), ((7, 10), 3), ((1, 9), 2), ((3, 5, 6), 3)]
)
def test_any_shape_is_orthogonal_and_has_exact_squares(shape, levels):
    W = tq.Wavelet(shape, "sym4", levels)
    M = dense(W, shape)
    assert relative(M.T @ M, torch.eye(len(M), dtype=F64)) < 1e-14
    assert relative(dense(W.adjoint, shape), M.T) < 1e-14
    assert relative(dense(lambda x: W.squared_product(x, False), shape), M**2) < 1e-14
    assert relative(dense(lambda x: W.squared_product(x, True), shape), M.T**2) < 1e-14


def test_every_family_is_orthogonal_to_rounding():
    x = torch.randn(256, dtype=F64)
    for name in (name for family in ("db", "sym", "coif") for name in pywt.wavelist(family)):
        W = tq.Wavelet((256,), name, 1)
        assert relative(W.adjoint(W(x)), x) < 1e-14, name
        expected = np.concatenate(pywt.dwt(x.numpy(), name, "periodization"))
        np.testing.assert_allclose(W(x), expected, atol=1e-8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (((8,), "bior2.2"), "not orthogonal"),
        (((8,), "rbio1.3"), "not orthogonal"),
        (((8,), "dmey"), "not orthogonal"),
        (((8,), "morl"), "not the name of a discrete"),
        (((8,), "haar", 4), "from 1 to 3"),
        (((8,), "haar", 0), "from 1 to 3"),
        (((2, 2, 2, 2),), "one to three"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        tq.Wavelet(*arguments)
