"""What happens if a release of Numba moves the private API that the kernels use."""

import runpy
from types import SimpleNamespace
from unittest import mock

import numba
import numpy as np
import pytest

from torchqmm.kernels.runtime import jit


def imported_again():
    with mock.patch("numba.core.event.register"):  # The listener is registered already.
        return SimpleNamespace(**runpy.run_path(jit.__file__, run_name=f"{jit.__package__}.again"))


@pytest.mark.filterwarnings("error")
def test_the_installed_numba_needs_no_fallback():
    assert imported_again().CPU_FEATURES == jit.CPU_FEATURES != []


def test_kernels_are_portable_if_the_cpus_features_cannot_be_asked_for(monkeypatch):
    monkeypatch.delattr(numba.core, "registry")
    with pytest.warns(RuntimeWarning, match="registry.*more slowly: upgrade torchqmm"):
        assert imported_again().CPU_FEATURES == []


def test_a_leaf_still_compiles_if_references_must_be_counted(monkeypatch):
    owner = next(c for c in numba.core.cpu.CPUTargetOptions.__mro__ if "_nrt" in vars(c))
    monkeypatch.delattr(owner, "_nrt")
    with pytest.warns(RuntimeWarning, match="no option _nrt"):
        leaf = imported_again().leaf
    assert leaf(lambda values: values[1] + 1)(np.arange(2.0)) == 2


def test_what_nothing_can_replace_is_named_at_import(monkeypatch):
    monkeypatch.delattr(numba.core.base.BaseContext, "make_array")
    with pytest.raises(ImportError, match=r"no longer has make_array.*pip install 'numba<"):
        imported_again()
