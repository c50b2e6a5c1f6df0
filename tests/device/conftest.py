"""These tests run on a pretend device, with Triton's kernels in its interpreter."""

import warnings

import pytest

from scripts.benchmarks import pretend


@pytest.fixture(autouse=True)
def _on_the_device():
    with pretend.Present(), warnings.catch_warnings():
        warnings.filterwarnings("error", "a Triton kernel cannot be used")
        warnings.filterwarnings("ignore", module="triton")  # Of lanes that are masked.
        yield
