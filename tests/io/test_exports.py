"""Each export, as SimpleITK opens it: its values, its spacing and its place."""

import json
import re
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import SimpleITK
import tifffile
import torch
import vendors
from commands import refusal
from hypothesis import given
from hypothesis import strategies as st
from skimage.measure import block_reduce

import torchqmm as tq
from torchqmm.cli.main import main
from torchqmm.io.volumes import volume as volumes
from torchqmm.io.volumes.formats import FORMATS, files_of
from torchqmm.io.volumes.stored import open_result
from torchqmm.io.volumes.volume import Volume

PLACED = "result.nrrd", "result.nii", "result.mhd", "dicom"
QUICK = {"preset": "fbp", "check": False, "align": False, "rings": False, "materials": "off"}


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(volumes, "_SLAB", 20_000)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    vendors.zeiss(folder := tmp_path_factory.mktemp("scan"))
    tq.ct.reconstruct(folder, folder / "out", formats=[*FORMATS], unit="um", **QUICK)
    return folder / "out"


def opened(path):
    is_series = Path(path).is_dir()
    return SimpleITK.ReadImage(
        SimpleITK.ImageSeriesReader.GetGDCMSeriesFileNames(str(path)) if is_series else path
    )


def at_voxels_of(image, like):
    return SimpleITK.GetArrayFromImage(
        SimpleITK.Resample(image, like, interpolator=SimpleITK.sitkNearestNeighbor)
    )


@pytest.mark.parametrize("name", PLACED)
def test_the_object_lies_where_it_did_in_the_scanner(result, name):
    image, values = opened(result / name), np.load(result / "result.npy")
    assert image.GetSpacing() == pytest.approx([0.8 / 3] * 3, 1e-5)
    indices = vendors.centres(1000 * SimpleITK.GetArrayFromImage(image))
    found = [image.TransformContinuousIndexToPhysicalPoint(each[::-1].tolist()) for each in indices]
    assert np.abs(found - vendors.BALLS[:, :3]).max() < 0.03
    assert np.allclose(at_voxels_of(image, opened(result / "result.nrrd")), values, 0, 1e-8)


def test_the_slices_have_a_recorded_window(result):
    values, (low, high) = (
        np.load(result / "result.npy"),
        json.loads((result / "report.json").read_text())["window"],
    )
    files = sorted(result.glob("slices/*.tif"))
    levels = SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(files))
    assert levels.dtype == np.uint16 and np.allclose(
        low + levels / 65535 * (high - low), values, 0, 1e-8
    )
    with tifffile.TiffFile(files[0]) as file:
        stated = file.imagej_metadata
        assert (stated["c0"], stated["unit"]) == (pytest.approx(low), "um")
        assert 1 / file.pages[0].resolution[0] == pytest.approx(800 / 3)


def test_a_few_hot_voxels_do_not_set_the_window():
    values = torch.rand(20, 50, 50)
    values[3, 4, :2] = torch.tensor([1e4, torch.nan])
    low, high = files_of(Volume.of(values), ["tif16"], None).report["window"]
    assert (low, high) == pytest.approx((0, 1.25), abs=0.01)


def test_the_raw_file_is_right_handed_without_its_orientation(result):
    assert opened(result / "result.mhd").GetDirection() == tuple(np.eye(3).ravel())
    keys = dict(re.findall(r"(\w+) = (.*)", (result / "result.vgi").read_text()))
    assert (keys["Size"], keys["Name"], keys["unit"]) == ("36 36 26", "result.raw", "mm")
    assert [*map(float, keys["resolution"].split())] == pytest.approx([0.8 / 3] * 3)


@pytest.mark.parametrize("cone", [True, False])
def test_a_region_of_some_rows_overlays_the_whole(cone):
    vendors.nikon(Path("scan")) if cone else np.save(
        "scan.npy", vendors.BENCH.counts(vendors.STEPS)
    )
    scan, own = ("scan", {}) if cone else ("scan.npy", {"angles": "0:360", "transpose": False})
    options = QUICK | own | {"formats": ["nrrd"], "axis": 17.5, "tilt": 0}
    tq.ct.reconstruct(scan, "whole", **options)
    region = slice(5, 11), slice(4, 30), slice(9, 33)
    part = tq.ct.reconstruct(scan, "part", slices=slice(8, 26), region=region, **options).x.numpy()
    whole = at_voxels_of(opened("whole/result.nrrd"), opened("part/result.nrrd"))
    assert np.linalg.norm(part - whole) < 0.03 * np.linalg.norm(whole)


def test_export_crops_and_bins_in_place(result):
    flags = "--formats nrrd,nifti,raw,dicom,tif16,h5 --region 3:24,2:,5:30 --binning 2"
    assert (
        main(["export", str(result), *flags.split(), "--window", "-1e-5:3e-4", "--output", "e"])
        == 0
    )
    wanted = block_reduce(np.load(result / "result.npy")[3:23, 2:, 5:29], 2, np.mean)
    image, whole = opened("e/result.nrrd"), opened(result / "result.nrrd")
    assert image.GetOrigin() == pytest.approx(
        whole.TransformContinuousIndexToPhysicalPoint([5.5, 2.5, 3.5])
    )
    for name in PLACED:
        assert np.allclose(at_voxels_of(opened(f"e/{name}"), image), wanted, 0, 1e-8)
    levels = tifffile.imread(sorted(Path("e").glob("slices/*.tif")))
    assert np.abs(levels - (65535 * (wanted + 1e-5) / 3.1e-4).clip(0, 65535)).max() < 0.51
    with h5py.File("e/result.h5") as file:
        assert file["exchange/data"].attrs["element_size_um"] == pytest.approx([1600 / 3] * 3)
    tq.ct.export("e", "again", formats=["nifti"])  # An export is a result too.
    assert opened("again/result.nii").GetOrigin() == pytest.approx(image.GetOrigin())


@pytest.mark.parametrize("kind", ["npy", "h5", "zarr", "tif", "nrrd", "nii", "raw"])
def test_a_result_opens_from_any_format_that_has_its_values(result, kind):
    volume = open_result(result / f"result.{kind}")[0]
    assert np.array_equal(volume.whole(), np.load(result / "result.npy"))
    assert volume.grid() == json.loads((result / "report.json").read_text())["grid"]


@pytest.mark.parametrize("release", ["ce1cd30", "744b82a"])
def test_a_released_result_is_exported(release):
    folder = Path(__file__).parents[1] / "compatibility" / release
    tq.ct.export(folder, "e", formats=["nrrd"])
    with h5py.File(folder / "result.h5") as file:
        values, size = file["exchange/data"][()], file["exchange/data"].attrs["pixel_size"]
    assert np.array_equal(
        SimpleITK.GetArrayFromImage(opened("e/result.nrrd")).squeeze(), values.squeeze()
    )
    assert json.loads(Path("e/export.json").read_text())["pixel_size"] == size


def test_export_loses_nothing(result, capsys):
    assert "no finished result" in refusal(capsys, "export", ".")
    assert "0:36" in refusal(capsys, "export", result, "--region", "0:99,:")
    assert "a higher one" in refusal(capsys, "export", result, "--window", "3:1")
    assert "add that" in refusal(capsys, "export", result, "--formats=nrrd", "--window=0:1")
    tq.ct.export(result, "out")
    assert "--overwrite" in refusal(capsys, "export", result)
    Path("out/slices/mine.txt").write_text("mine")
    assert "has changed since" in refusal(capsys, "export", result, "--overwrite")
    with pytest.raises(ValueError, match="another `output`"):
        tq.ct.export(result, result, binning=2)
    with pytest.raises(FileExistsError, match="an input"):
        tq.ct.export(result, result, formats=["npy"], overwrite=True)


@pytest.mark.parametrize("shape", [(2, 5, 4), (2, 3, 5, 4)])
def test_channels_are_a_fourth_axis_or_series_of_their_own(shape):
    values = torch.rand(shape)
    volume = Volume.of(values, True)._replace(voxel=(2, 0.5, 0.25), unit="cm")
    for name, write in files_of(volume, ["nrrd", "nifti", "raw", "dicom"], None).wanted.items():
        write(Path(name))
    stack = values.view(2, -1, 5, 4).numpy()
    assert np.array_equal(nibabel.load("result.nii").get_fdata().T, stack)
    assert np.array_equal(SimpleITK.GetArrayFromImage(opened("result.mhd")), stack[:, :, ::-1])
    assert np.array_equal(
        np.moveaxis(SimpleITK.GetArrayFromImage(opened("result.nrrd")), 3, 0), stack
    )
    assert opened("result.nrrd").GetSpacing() == (2.5, 5, 20)
    assert len(SimpleITK.ImageSeriesReader.GetGDCMSeriesIDs("dicom")) == 2


@pytest.mark.parametrize(("size", "label"), [(1, "pixel"), (0.3, "unit")])
def test_a_length_of_unknown_unit_is_not_a_pixel(size, label):
    for suffix in ("tif", "h5", "nii", "raw"):
        tq.ct.write_volume(f"v.{suffix}", np.ones((2, 3, 4)), size)
    with tifffile.TiffFile("v.tif") as file, h5py.File("v.h5") as other:
        stated = other["exchange/data"].attrs
        assert file.imagej_metadata["unit"] == stated["pixel_size_units"] == label
        assert "element_size_um" not in stated
    assert nibabel.load("v.nii").header.get_xyzt_units()[0] == "unknown"
    assert opened("v.mhd").GetSpacing() == (size,) * 3


@given(st.tuples(*[st.integers(0, 3)] * 3), st.integers(1, 3), st.integers(1, 2))
def test_a_ramp_keeps_its_values_at_every_place(starts, factor, again):
    def ramp(volume):
        indices = np.indices(volume.shape)[::-1]
        return np.einsum("i,ij,j...", [1, 2, 3], volume.affine(), [*indices, 1 + 0 * indices[0]])

    volume = Volume.of(torch.zeros(10, 11, 12))._replace(voxel=(0.5, 0.3, 0.2))
    volume = Volume.of(ramp(volume))._replace(voxel=volume.voxel)
    kept = [range(start, n) for start, n in zip(starts, volume.shape, strict=True)]
    part = volume.cropped(kept).binned(factor).binned(again)
    assert np.allclose(part.whole(), ramp(part))


def test_a_second_export_keeps_the_first_and_its_window():
    tq.ct.write_volume("v.h5", torch.rand(4, 6, 6), 0.5, "mm")
    tq.ct.export("v.h5", "e", window=(0, 2))
    tq.ct.export("v.h5", "e", formats=["nrrd"])
    assert json.loads(Path("e/export.json").read_text())["window"] == [0, 2]
    with pytest.raises(FileExistsError, match="already holds slices"):
        tq.ct.export("v.h5", "e", formats=["dicom"], binning=4)
    tq.ct.export("v.h5", "e", formats=["dicom"], binning=4, overwrite=True)
    assert not Path("e/slices").exists()
    assert SimpleITK.ReadImage("e/dicom/slice_0000.dcm").GetSpacing() == (2, 2, 2)
