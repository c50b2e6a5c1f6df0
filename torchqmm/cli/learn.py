"""The command `learn`: a patch transform from a user's pictures."""

from collections.abc import Iterator
from pathlib import Path

from torch import Tensor

from .. import restoration
from ..io.files import existing
from ..io.photos import read_photo
from .experiments import transform_files

_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff")


def run(paths: list[Path], patch: int, folder: Path, overwrite: bool) -> list[Path]:
    """Returns the files that it wrote."""
    if (folder / "transform.npz").exists() and not overwrite:
        raise FileExistsError(
            f"{folder} already holds a transform: pass --overwrite, or another --output"
        )
    files = transform_files(restoration.learn_transform(_pictures(paths, patch), patch))
    for name, save in files.items():
        save(folder / name)
    return [folder / name for name in files]


def _pictures(paths: list[Path], patch: int) -> Iterator[Tensor]:
    for path in map(existing, paths):
        inside = sorted(p for p in path.glob("[!.]*") if p.suffix.lower() in _SUFFIXES)
        if path.is_dir() and not inside:
            raise ValueError(f"{path} holds no PNG, JPEG or TIFF picture")
        for file in inside or [path]:
            if min((grey := read_photo(file).grey()).shape) < patch:
                raise ValueError(
                    f"{file} is smaller than a patch of {patch} × {patch}: leave it out"
                )
            yield grey
