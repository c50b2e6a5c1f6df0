"""What is written in pieces, as other libraries read it."""

import h5py
import numpy as np
import pytest
import tifffile
import torch
import zarr
from ome_zarr_models.v04.image import Image
from skimage.measure import block_reduce

import torchqmm as tq
from torchqmm.io.volumes import volume
from torchqmm.io.volumes.formats import FORMATS

SHAPES = [((9, 7), False), ((5, 9, 7), False), ((2, 9, 7), True), ((2, 5, 9, 7), True)]


@pytest.mark.parametrize(("shape", "channels"), SHAPES)
def test_every_format_holds_the_values(tmp_path, monkeypatch, shape, channels):
    monkeypatch.setattr(volume, "_SLAB", 1000)
    values = torch.rand(shape)
    for kind in ("npy", "tif", "h5", "zarr"):
        FORMATS[kind].files[f"result.{kind}"](
            volume.Volume.of(values, channels), tmp_path / f"v.{kind}"
        )
    tiff = tifffile.imread(tmp_path / "v.tif")
    with h5py.File(tmp_path / "v.h5") as file:
        read = [file["exchange/data"][()], tiff.swapaxes(0, 1) if len(shape) == 4 else tiff]
    for array in (*read, np.load(tmp_path / "v.npy"), zarr.open(tmp_path / "v.zarr")["0"][:]):
        assert np.array_equal(array, values)


def test_the_pyramid_is_valid_ome_zarr(tmp_path):
    values = np.random.default_rng(0).random((67, 40, 300), np.float32)
    for _ in range(2):  # The second replaces the first.
        tq.ct.write_volume(tmp_path / "v.zarr", values, 0.5, "µm", slice_size=2.0)
    group = zarr.open_group(tmp_path / "v.zarr", mode="r")
    (pyramid,) = Image.from_zarr(group).attributes.multiscales
    assert [(axis.name, axis.unit) for axis in pyramid.axes] == [(a, "micrometer") for a in "zyx"]
    scale, shift = pyramid.datasets[2].coordinateTransformations
    assert (scale.scale, shift.translation) == ([8, 2, 2], [3, 0.75, 0.75])
    assert group["2"].shape == (17, 10, 75) and [path.name for path in tmp_path.iterdir()] == [
        "v.zarr"
    ]
    assert np.allclose(group["1"][:], block_reduce(values, 2, np.nanmean, np.nan))


def test_every_format_gives_each_axis_its_own_spacing(tmp_path):
    uneven = volume.Volume.of(torch.rand(3, 4, 5))._replace(voxel=(2.0, 0.5, 0.25), unit="mm")
    for kind in ("tif", "h5", "zarr"):
        FORMATS[kind].files[f"result.{kind}"](uneven, tmp_path / f"v.{kind}")
    with tifffile.TiffFile(tmp_path / "v.tif") as file:
        assert (file.imagej_metadata["spacing"], file.imagej_metadata["unit"]) == (2, "mm")
        assert file.pages[0].resolution == (4, 2)  # Pixels in a unit, along x and then along y.
    with h5py.File(tmp_path / "v.h5") as file:
        stated = file["exchange/data"].attrs
        assert (stated["slice_size"], stated["pixel_size"]) == (2, 0.25)
    (pyramid,) = Image.from_zarr(zarr.open_group(tmp_path / "v.zarr")).attributes.multiscales
    assert pyramid.datasets[0].coordinateTransformations[0].scale == [2, 0.5, 0.25]


@pytest.mark.parametrize(("slice_size", "expected"), [(None, 0.5), (3.0, 3.0)])
def test_slices_are_as_thick_as_pixels_unless_told_otherwise(tmp_path, slice_size, expected):
    tq.ct.write_volume(tmp_path / "v.tif", torch.rand(3, 4, 5), 0.5, slice_size=slice_size)
    with tifffile.TiffFile(tmp_path / "v.tif") as file:
        assert file.imagej_metadata["spacing"] == expected and file.pages[0].resolution == (2, 2)
