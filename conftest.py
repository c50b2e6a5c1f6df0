"""Shared by the tests and by the examples in docstrings."""

import gc
import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings
from matplotlib.figure import Figure
from PIL import Image

import torchqmm
from torchqmm.ct.measuring import Measuring

settings.register_profile("quick", max_examples=12, deadline=None, derandomize=True, database=None)
settings.register_profile("all", settings.get_profile("quick"), max_examples=25)
settings.load_profile("quick")
# With torch and Numba loaded, full collections would take a fifteenth of the time.
gc.set_threshold(*gc.get_threshold()[:2], 1000)


def pytest_addoption(parser):
    parser.addoption("--whole-reports", action="store_true", help="draw and measure in every run")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _failed_if_skipped((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _failed_if_skipped((yield))


def _failed_if_skipped(report):
    """CI provides all that the tests need, so a skip there means that something is broken."""
    forbidden = os.environ.get("TORCHQMM_FORBID_SKIPS")
    if forbidden and report.skipped and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"{report.longrepr[2]}, but TORCHQMM_FORBID_SKIPS is set"
    return report


@pytest.fixture(autouse=True)
def _blank_figures(request, monkeypatch):
    """Figures are built, but a PNG is saved blank unless the test is marked `figures`.

    Drawing them would take two thirds of the time of a small run.
    """

    def save(figure, path, **options):
        if str(path).endswith(".png"):
            Image.new("L", (1, 1)).save(path)
        else:
            draw(figure, path, **options)

    draw = Figure.savefig
    if not (request.node.get_closest_marker("figures") or request.config.option.whole_reports):
        monkeypatch.setattr(Figure, "savefig", save)


@pytest.fixture(autouse=True)
def _unmeasured_reports(request, monkeypatch):
    """A report gets its figures of quality only if asked, or if the test is marked `measured`.

    They take a small run as long as its solve.
    """

    def if_asked(self, *arguments):
        return measure(self, *arguments) if self.settings.quality else None

    measure = Measuring.quality
    if not (request.node.get_closest_marker("measured") or request.config.option.whole_reports):
        monkeypatch.setattr(Measuring, "quality", if_asked)


@pytest.fixture(autouse=True)
def _seed_and_names(doctest_namespace):
    torch.manual_seed(0)
    doctest_namespace.update(torch=torch, tq=torchqmm)


@pytest.fixture(scope="session")
def data_folder():
    if "TORCHQMM_DATA" not in os.environ:
        pytest.skip("set TORCHQMM_DATA to the folder of public scans (see docs/data.md)")
    return Path(os.environ["TORCHQMM_DATA"])
