"""Photographs: read them upright, and write them back at their own depth."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
import tifffile
import torch
from PIL import Image
from torch import Tensor

from ..atomic import replacing
from ..kernels.runtime import memory
from .files import existing, reading

_ORIENTATION = 274  # The EXIF and TIFF tag.
_Decoded = tuple[np.ndarray, int, bytes | None, float]  # Values, orientation, profile and noise.
_PLAIN = tifffile.PHOTOMETRIC.MINISBLACK, tifffile.PHOTOMETRIC.RGB


@dataclass(frozen=True)
class Photo:
    """A picture, and what is needed to write it back as it came.

    Attributes:
        values: Floats of `(channels, rows, columns)`, on the scale of `dtype`, without alpha.
    """

    values: Tensor
    dtype: np.dtype
    alpha: np.ndarray | None = None
    profile: bytes | None = None  # The ICC colour profile.
    compression_noise: float = 0.0  # The standard deviation that JPEG's rounding adds.

    def with_values(self, values: Tensor) -> Self:
        return replace(self, values=values.detach().cpu().reshape(self.values.shape))

    @property
    def white(self) -> float:
        """The largest value of an integer type; for floats, one or the largest value present."""
        if self.dtype.kind in "ui":
            return float(np.iinfo(self.dtype).max)
        return max(1.0, float(self.values.nan_to_num(0, 0, 0).max()))

    def grey(self) -> Tensor:
        """The luminance, in float64 from 0 to 255."""
        mix = [0.299, 0.587, 0.114] if len(self.values) == 3 else [1.0]
        shares = torch.tensor(mix, dtype=torch.float64) * (255 / self.white)
        return torch.tensordot(shares, self.values.double(), 1)

    def thumbnail(self, like: "Photo") -> Tensor:
        """A small copy of `(rows, columns[, 3])`, scaled from 0 to 1 over the range of `like`."""
        step = max(1, max(self.values.shape) // 1200)
        small, guide = (photo.values[:, ::step, ::step] for photo in (self, like))
        low, high = (0, 255) if self.dtype == np.uint8 else np.nanpercentile(guide, [0.1, 99.9])
        return ((small - low) / (high - low or 1)).nan_to_num(0).permute(1, 2, 0).squeeze(2)

    def marks(self) -> Tensor:
        """What is drawn on it, `(rows, columns)`: its alpha, or if opaque its brightness."""
        if self.alpha is not None and not self.alpha.all():
            return torch.from_numpy(self.alpha.astype(np.float64))
        return self.values.mean(0).double()


def read_photo(path: str | Path) -> Photo:
    """Read a PNG, JPEG, TIFF or anything else that Pillow reads, in 8 bits, 16 bits or floats."""
    path = existing(path)
    with reading(path), warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # Its error limit stays.
        values, orientation, profile, noise = _tiff(path) if is_tiff(path) else _other(path)
        values = np.atleast_3d(values * np.uint8(255) if values.dtype == bool else values)
        if values.ndim != 3 or values.shape[2] > 4 or values.dtype.kind not in "uif":
            raise ValueError(f"it is not one picture, but {values.dtype} of shape {values.shape}")
    if orientation in (5, 6, 7, 8):
        values = values.swapaxes(0, 1)
    if orientation in (3, 4, 7, 8):
        values = values[::-1]
    if orientation in (2, 3, 6, 7):
        values = values[:, ::-1]
    alpha = values[..., -1] if values.shape[2] in (2, 4) else None
    colours = values[..., : 3 if values.shape[2] > 2 else 1].transpose(2, 0, 1)
    exact = np.array(colours, np.promote_types(values.dtype, np.float32), order="C")
    return Photo(torch.from_numpy(exact), values.dtype.newbyteorder("="), alpha, profile, noise)


def is_tiff(path: Path) -> bool:
    return path.suffix.lower() in (".tif", ".tiff")


def _tiff(path: Path) -> _Decoded:
    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        if len(file.series[0].pages) > 1:
            raise ValueError("it is a stack of pictures: save one page")
        inverted = page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and page.bitspersample > 8
        if not inverted and page.photometric not in _PLAIN:
            return _other(path)
        memory.require(
            10 * page.nbytes, "cpu", f"a picture of {page.shape}", "check that the file is sound"
        )
        values = np.moveaxis(page.asarray(), 0, -1) if page.axes[0] == "S" else page.asarray()
        if inverted:
            values = ~values if values.dtype.kind == "u" else values.max() - values
        return values, int(page.tags.valueof(_ORIENTATION, 1)), page.iccprofile, 0.0


def _other(path: Path) -> _Decoded:
    with Image.open(path) as picture:
        # Pillow turns a TIFF upright by itself.
        orientation = 1 if picture.format == "TIFF" else picture.getexif().get(_ORIENTATION, 1)
        values, profile = _values(picture, path)
        return values, orientation, profile, _compression_noise(picture)


def _values(picture: Image.Image, path: Path) -> tuple[np.ndarray, bytes | None]:
    """Return the pixels, and the colour profile if it still describes them."""
    profile = picture.info.get("icc_profile")
    if picture.format == "PNG":  # Pillow would cut 16-bit colour to 8 bits.
        import imagecodecs

        return imagecodecs.png_decode(path.read_bytes()), profile
    if picture.mode.startswith("I"):
        values = np.asarray(picture)
        narrow = values.min() >= 0 and values.max() < 2**16
        return values.astype(np.uint16) if narrow else values, None
    if picture.mode in ("1", "L", "LA", "RGB", "RGBA", "F"):
        return np.asarray(picture), profile
    return np.asarray(picture.convert("RGBA" if picture.has_transparency_data else "RGB")), None


def _compression_noise(picture: Image.Image) -> float:
    """Estimate JPEG's noise from its quantization of the low frequencies, which survive a blur."""
    tables = getattr(picture, "quantization", None)
    steps = np.reshape(tables[min(tables)], (8, 8))[:4, :4] if tables else np.zeros(1)
    return float(np.sqrt(np.mean(steps**2) / 12))


def write_photo(photo: Photo, path: str | Path) -> None:
    """Write a TIFF, or a PNG of 8 or 16 bits. Integers are rounded and clipped."""
    values = photo.values.detach().cpu().permute(1, 2, 0).numpy()
    if photo.dtype.kind in "ui":
        values = values.round().clip(np.iinfo(photo.dtype).min, np.iinfo(photo.dtype).max)
    planes = [
        values.astype(photo.dtype),
        *([] if photo.alpha is None else [photo.alpha[..., None]]),
    ]
    pixels = np.ascontiguousarray(np.concatenate(planes, 2), photo.dtype)
    pixels = pixels[..., 0] if pixels.shape[2] == 1 else pixels
    with replacing(path) as temporary:
        if temporary.suffix != ".png":
            tifffile.imwrite(
                temporary,
                pixels,
                photometric="rgb" if len(photo.values) == 3 else "minisblack",
                extrasamples=None if photo.alpha is None else ["unassalpha"],
                iccprofile=photo.profile,
            )
        elif photo.dtype == np.uint8:
            Image.fromarray(pixels).save(temporary, icc_profile=photo.profile)
        else:
            import imagecodecs

            temporary.write_bytes(imagecodecs.png_encode(pixels))
