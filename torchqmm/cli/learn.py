"""The command `learn`: a patch transform or a prior, from a user's images."""

import argparse
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from torch import Tensor

from .. import restoration
from ..io.files import existing
from ..io.photos import read_photo
from ..io.stacks import read_stack
from ..objectives.learnt import Prior
from ..restoration.training import PATCH
from .experiments import transform_files

_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff")


def run(arguments: argparse.Namespace) -> list[Path]:
    """Returns the files that it wrote."""
    kind = "prior" if arguments.prior else "transform"
    for flag in ("patch",) if arguments.prior else ("start", "steps"):
        if getattr(arguments, flag) is not None:
            remedy = "leave it out" if arguments.prior else "add --prior"
            raise ValueError(f"--{flag} does not apply to a {kind}: {remedy}")
    folder = arguments.output or Path("results", kind)
    if (folder / f"{kind}.npz").exists() and not arguments.overwrite:
        raise FileExistsError(
            f"{folder} already holds a {kind}: pass --overwrite, or another --output"
        )
    files: dict[str, Callable[[Path], None]]
    if arguments.prior:
        files = {"prior.npz": _prior(arguments).save}
    else:
        patch = 8 if arguments.patch is None else arguments.patch
        pictures = _images(arguments.pictures, patch, volumes=False)
        files = transform_files(restoration.learn_transform(pictures, patch))
    for name, save in files.items():
        save(folder / name)
    return [folder / name for name in files]


def _prior(arguments: argparse.Namespace) -> Prior:
    given = arguments.start
    start = None if given == "scratch" else Prior.load(given and existing(Path(given)))
    return restoration.learn_prior(
        _images(arguments.pictures, PATCH, volumes=True),
        start=start,
        steps=arguments.steps,
        progress=not arguments.quiet and sys.stderr.isatty(),
    )


def _images(paths: list[Path], patch: int, volumes: bool) -> Iterator[Tensor]:
    suffixes = _SUFFIXES + (".npy",) * volumes
    for path in map(existing, paths):
        inside = sorted(p for p in path.glob("[!.]*") if p.suffix.lower() in suffixes)
        if path.is_dir() and not inside:
            raise ValueError(f"{path} holds no PNG, JPEG or TIFF picture")
        for file in inside or [path]:
            stack = read_stack(file) if volumes else None
            images = [read_photo(file).grey()] if stack is None else [*stack.values]
            if min(images[0].shape[-2:]) < patch:
                raise ValueError(
                    f"{file} is smaller than a patch of {patch} × {patch}: leave it out"
                )
            yield from images
