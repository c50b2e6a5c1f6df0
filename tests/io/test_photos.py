import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from torchqmm.io.photos import read_photo, write_photo


def pixels(dtype, channels):
    top = 1 if dtype[0] == "f" else np.iinfo(dtype).max
    return (np.random.default_rng(0).random((6, 7, channels)) * top).astype(dtype).squeeze()


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize(
    "kind", ["uint8.png", "uint16.png", "uint8.tif", "uint16.tif", "float32.tif", "float64.tif"]
)
def test_depth_and_alpha_survive(tmp_path, kind, channels):
    given = pixels(kind.partition(".")[0], channels)
    if kind.endswith("png"):
        (tmp_path / kind).write_bytes(imagecodecs.png_encode(given))
    else:
        colour = "rgb" if channels > 2 else "minisblack"
        tifffile.imwrite(tmp_path / kind, given, photometric=colour, planarconfig="contig")
    photo = read_photo(tmp_path / kind)
    assert photo.values.shape == (3 if channels > 2 else 1, 6, 7)
    write_photo(photo, tmp_path / f"copy-{kind}")
    copy = imagecodecs.imread(tmp_path / f"copy-{kind}")
    assert copy.dtype == given.dtype
    assert np.array_equal(copy, given)


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_pictures_come_upright(tmp_path, suffix, orientation):
    exif, path = Image.Exif(), tmp_path / f"a.{suffix}"
    exif[274] = orientation
    Image.fromarray(pixels("uint8", 3)).save(path, exif=exif)
    with Image.open(path) as picture:
        expected = np.asarray(ImageOps.exif_transpose(picture))
    assert np.array_equal(read_photo(path).values.permute(1, 2, 0), expected)


@pytest.mark.parametrize(
    ("mode", "suffix"), [("P", "png"), ("1", "png"), ("CMYK", "tif"), ("P", "tif")]
)
def test_other_modes_give_their_colours(tmp_path, mode, suffix):
    picture = Image.fromarray(pixels("uint8", 3)).convert(mode)
    picture.save(tmp_path / f"a.{suffix}")
    values = read_photo(tmp_path / f"a.{suffix}").values.expand(3, -1, -1).permute(1, 2, 0)
    assert np.array_equal(values, np.asarray(picture.convert("RGB")))


def test_overshoot_is_clipped_and_does_not_wrap(tmp_path):
    Image.fromarray(np.array([[0, 128, 255]], np.uint8)).save(tmp_path / "a.png")
    photo = read_photo(tmp_path / "a.png")
    write_photo(photo.with_values(2 * photo.values - 100.4), tmp_path / "b.png")
    assert np.asarray(Image.open(tmp_path / "b.png")).tolist() == [[0, 156, 255]]


def test_a_truncated_file_is_named(tmp_path):
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(pixels("uint16", 3))[:90])
    with pytest.raises(ValueError, match=r"cannot read .*a\.png"):
        read_photo(tmp_path / "a.png")


def test_sixteen_bits_survive_in_other_forms(tmp_path):
    given = pixels("uint16", 1)
    Image.fromarray(given).save(tmp_path / "a.pgm")
    tifffile.imwrite(tmp_path / "a.tif", ~given, photometric="miniswhite")
    for photo in map(read_photo, (tmp_path / "a.pgm", tmp_path / "a.tif")):
        assert photo.dtype == np.uint16
        assert np.array_equal(photo.values[0], given)
