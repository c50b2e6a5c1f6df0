"""The command `learn`: a patch transform or a prior, from a user's images."""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path

from torch import Tensor

from .. import restoration
from ..io.files import existing
from ..io.photos import read_photo
from ..io.reports.folder import OutputFolder
from ..io.stacks import read_stack
from ..objectives.learnt import Prior
from ..restoration.training import PATCH
from .experiments import TRANSFORM_FILES, transform_files

_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff")
_BYTES = 1e6  # Roughly what is written.


def run(arguments: argparse.Namespace) -> list[Path]:
    """Learn, and return the files that were written."""
    kind = "prior" if arguments.prior else "transform"
    for flag in ("patch",) if arguments.prior else ("start", "steps"):
        if getattr(arguments, flag) is not None:
            remedy = "leave it out" if arguments.prior else "add --prior"
            raise ValueError(f"--{flag} does not apply to a {kind}: {remedy}")
    output = OutputFolder(arguments.output or Path("results", kind))
    names = ["prior.npz"] if arguments.prior else TRANSFORM_FILES
    with output.held():
        # The picture of an earlier transform may lie among those to learn from.
        earlier = [output.path / name for name in names if name in output.recorded()]
        pictures = _files(arguments.pictures, volumes=arguments.prior, skipped=earlier)
        output.inputs += [*pictures, Path(arguments.start or "scratch").expanduser()]
        if output.check(names) and not arguments.overwrite:
            raise FileExistsError(
                f"{output.path} already holds a {kind}: pass --overwrite, or another --output"
            )
        if output.free_bytes() < _BYTES:
            raise OSError(f"the disk of {output.path} is full: free some, or use another --output")
        if arguments.prior:
            output.write({"prior.npz": _prior(pictures, arguments).save})
        else:
            patch = 8 if arguments.patch is None else arguments.patch
            images = _images(pictures, patch, volumes=False)
            output.write(transform_files(restoration.learn_transform(images, patch)))
    return [*output.paths.values()]


def _prior(pictures: list[Path], arguments: argparse.Namespace) -> Prior:
    given = arguments.start
    start = None if given == "scratch" else Prior.load(given and existing(Path(given)))
    return restoration.learn_prior(
        _images(pictures, PATCH, volumes=True),
        start=start,
        steps=arguments.steps,
        progress=not arguments.quiet and sys.stderr.isatty(),
    )


def _files(paths: list[Path], volumes: bool, skipped: list[Path]) -> list[Path]:
    """The files among the paths, and the pictures in the folders among them."""
    suffixes, left_out, files = _SUFFIXES + (".npy",) * volumes, {*map(Path.resolve, skipped)}, []
    for path in map(existing, paths):
        inside = sorted(p for p in path.glob("[!.]*") if p.suffix.lower() in suffixes)
        inside = [p for p in inside if p.resolve() not in left_out]
        if path.is_dir() and not inside:
            raise ValueError(f"{path} holds no PNG, JPEG or TIFF picture")
        files += inside or [path]
    return files


def _images(files: list[Path], patch: int, volumes: bool) -> Iterator[Tensor]:
    for file in files:
        stack = read_stack(file) if volumes else None
        images = [read_photo(file).grey()] if stack is None else [*stack.values]
        if min(images[0].shape[-2:]) < patch:
            raise ValueError(f"{file} is smaller than a patch of {patch} × {patch}: leave it out")
        yield from images
