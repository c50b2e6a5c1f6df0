"""The command `export`."""

import argparse
from pathlib import Path

from ..ct.exporting import export
from ..ct.settings import Settings
from ..kernels.runtime.memory import capped
from ..tomography.options import options_of
from . import config
from .ct_config import CTConfig


def run(arguments: argparse.Namespace) -> list[Path]:
    """Its flags are spelt as those of `reconstruct` are, so they are read as the same keys."""
    settings = config.validate(CTConfig, config.tree_of(vars(arguments)), Path.cwd())
    given = settings.arguments(options_of(Settings))
    options = {name: given[name] for name in ("formats", "window", "region") if given[name]}
    with capped(getattr(settings, "memory", None)):
        return export(
            arguments.result,
            arguments.output,
            binning=arguments.binning,
            overwrite=arguments.overwrite,
            **options,
        )
