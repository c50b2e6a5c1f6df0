"""Shared by the tests and by the examples in docstrings."""

import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

import torchqmm

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _seed_and_names(doctest_namespace):
    torch.manual_seed(0)
    doctest_namespace.update(torch=torch, tq=torchqmm)


@pytest.fixture(scope="session")
def data_folder():
    if "TORCHQMM_DATA" not in os.environ:
        pytest.skip("set TORCHQMM_DATA to the folder of public scans (see docs/data.md)")
    return Path(os.environ["TORCHQMM_DATA"])
