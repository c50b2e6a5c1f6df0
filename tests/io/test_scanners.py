"""Scanners' own formats, written here by their libraries or by hand, and their real files."""

import shutil

import compound
import fabio.edfimage
import h5py
import hdf5plugin
import mrcfile
import numpy as np
import pytest
import tifffile
import torch
from astropy.io import fits
from scans import recorded

import torchqmm as tq
from torchqmm.ct.__init__ import read_scan

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
COUNTS, FLATS, DARKS, DEGREES = recorded(rows=32)
XTEKCT = """[XTekCT]
Name=part
SrcToObject=80.5
SrcToDetector=1100
DetectorPixelsX=64
DetectorPixelSizeX=0.2
Projections=30
InitialAngle=0
AngularStep=6
WhiteLevel=60000
"""
SKYSCAN = """[Acquisition]
Filename Prefix=part_
Number Of Files=30
Number Of Rows=32
Number Of Columns=64
Optical Axis (line)=18
Object to Source (mm)=50
Camera to Source (mm)=200
Image Pixel Size (um)=10
Rotation Step (deg)=6.000
"""


def pictures(folder, first=0):
    for k, view in enumerate(COUNTS):
        tifffile.imwrite(folder / f"part_{k + first:04}.tif", view)
    return folder


def nikon(folder):
    (pictures(folder, 1) / "part.xtekct").write_text(XTEKCT)
    return folder, {"source_origin": 80.5, "source_detector": 1100, "bin_size": 0.2, "unit": "mm"}


def nikon_with_listed_angles(folder):
    (pictures(folder, 1) / "part.xtekct").write_text(XTEKCT.replace("Step=6", "Step=1"))
    lines = "".join(f"{k + 1}:\t{a:08.3f}\r\n" for k, a in enumerate(DEGREES))
    (folder / "part.ang").write_text("Proj\tAngle(deg)\r\n" + lines)
    return folder / "part.xtekct", {"source_origin": 80.5}


def nikon_with_a_log_of_angles(folder):
    (pictures(folder, 1) / "part.xtekct").write_text(XTEKCT.replace("Step=6", "Step=1"))
    lines = "".join(f"{k + 1}\t{a}\t{2.5 * k}\n" for k, a in enumerate(DEGREES))
    (folder / "_ctdata.txt").write_text(
        "Projections\n30\nProjection\tAngle(deg)\tTime(s)\n" + lines
    )
    return folder, {}


def skyscan(folder):
    (pictures(folder) / "part_.log").write_text(SKYSCAN)
    return folder, {"source_origin": 50, "source_detector": 200, "bin_size": 0.04}


def zeiss(folder):
    def stream(value, dtype):
        return np.asarray(value, dtype).tobytes()

    info = {"ImageHeight": 32, "ImageWidth": 64, "DataType": 5, "XrayGeometry": 1}
    lengths = {"Angles": DEGREES, "PixelSize": 2, "StoRADistance": -10, "DtoRADistance": 30}
    tree = {
        "ImageInfo": {name: stream(value, "<u4") for name, value in info.items()}
        | {name: stream(value, "<f4") for name, value in lengths.items()},
        "ImageData1": {f"Image{k + 1}": stream(view, "<u2") for k, view in enumerate(COUNTS)},
        "ReferenceData": {"DataType": stream(10, "<u4"), "Image": stream(FLATS[0], "<f4")},
    }
    compound.write(folder / "scan.txrm", tree)
    return folder, {"source_origin": 10, "source_detector": 40, "bin_size": 0.008}


def mrc(folder):
    mrcfile.write(folder / "series.mrc", COUNTS, voxel_size=5.0)
    np.savetxt(folder / "series.rawtlt", DEGREES)
    return folder / "series.mrc", {"bin_size": 0.5, "unit": "nm"}


def fits_folder(folder):
    for k, view in enumerate(COUNTS):
        fits.writeto(folder / f"ct_{k}.fits", view)
    np.savetxt(folder / "angles.txt", DEGREES)
    return folder, {}


def edf_folder(folder):
    for k, view in enumerate(COUNTS):
        fabio.edfimage.EdfImage(view).write(folder / f"ct{k:04}.edf")
    np.savetxt(folder / "angles.txt", DEGREES)
    return folder, {}


def ome_in_two_files(folder):
    planes = "".join(
        f'<TiffData FirstZ="{15 * k}" PlaneCount="15"><UUID FileName="s_{k}.ome.tif">urn:uuid:{k}'
        "</UUID></TiffData>"
        for k in (0, 1)
    )
    for k, half in enumerate(np.split(COUNTS, 2)):
        xml = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{k}"><Image ID="Image:0"><Pixels ID="Pixels:0" Type="uint16" '
            'DimensionOrder="XYZCT" SizeX="64" SizeY="32" SizeZ="30" SizeC="1" SizeT="1" '
            f'PhysicalSizeX="3"><Channel ID="Channel:0:0"/>{planes}</Pixels></Image></OME>'
        )
        tifffile.imwrite(folder / f"s_{k}.ome.tif", half, description=xml, metadata=None)
    np.savetxt(folder / "angles.txt", DEGREES)
    return folder, {"bin_size": 0.003}


def nxdata(folder):
    with h5py.File(folder / "scan.nxs", "w") as file:
        group = file.create_group("entry/plot")
        group.attrs.update(NX_class="NXdata", signal="counts", axes=["y", "turn", "x"])
        group["counts"], group["turn"] = COUNTS.swapaxes(0, 1), DEGREES
        group["turn"].attrs["units"] = "degrees"
    return folder / "scan.nxs", {}


def nxtomo(folder):
    with h5py.File(folder / "scan.nx", "w") as file:
        detector = file.create_group("entry/instrument/detector")
        detector["data"], detector["image_key"] = COUNTS, np.zeros(30, int)
        file["entry/sample/rotation_angle"] = DEGREES
        for name, value, unit in [
            ("detector/x_pixel_size", 200, "micrometres"),
            ("detector/y_pixel_size", 0.4, "millimeter"),
            ("detector/distance", 30, "centimetres"),
            ("source/distance", -0.1, "metre"),
        ]:
            file.create_dataset(f"entry/instrument/{name}", data=value).attrs["units"] = unit
    return folder, {"bin_size": 0.2, "row_size": 0.4, "source_origin": 100, "source_detector": 400}


def virtual(folder):
    layout = h5py.VirtualLayout(COUNTS.shape, COUNTS.dtype)
    for k, half in enumerate(np.split(COUNTS, 2)):
        with h5py.File(folder / f"part{k}.h5", "w") as file:
            file["data"] = half
        moved = f"/where/it/was/measured/part{k}.h5"
        layout[15 * k : 15 * k + 15] = h5py.VirtualSource(moved, "data", half.shape)
    with h5py.File(folder / "scan.h5", "w") as file:
        file.create_virtual_dataset("exchange/data", layout)
        file["exchange/theta"] = DEGREES
    return folder / "scan.h5", {}


@pytest.mark.parametrize(
    "write",
    [
        *(nikon, nikon_with_listed_angles, nikon_with_a_log_of_angles, skyscan, zeiss, mrc),
        *(fits_folder, edf_folder, ome_in_two_files, nxdata, nxtomo, virtual),
    ],
)
def test_frames_angles_and_geometry(tmp_path, write):
    path, known = write(tmp_path)
    scan = read_scan(path, slice(3, 9))
    assert np.array_equal(scan.projections, COUNTS[:, 3:9])
    assert np.allclose(scan.angles.rad2deg(), DEGREES)
    assert {name: getattr(scan, name) for name in known} == pytest.approx(known)


def test_white_levels_and_references(tmp_path):
    for write, flat in (nikon, 60000), (zeiss, FLATS[0]):
        (folder := tmp_path / write.__name__).mkdir()
        assert np.allclose(read_scan(write(folder)[0]).flat, flat)


@pytest.mark.parametrize("codec", [hdf5plugin.Bitshuffle, hdf5plugin.LZ4, hdf5plugin.Blosc])
def test_a_detectors_compressed_files_as_views_and_as_flats(tmp_path, codec):
    for name, frames in {"views.h5": COUNTS, "flats.h5": FLATS[:1]}.items():
        with h5py.File(tmp_path / name, "w") as file:
            file.create_dataset("entry/data/data", data=frames, **codec())
    scan = read_scan(tmp_path / "views.h5", flats=tmp_path / "flats.h5")
    assert np.array_equal(scan.projections, COUNTS) and np.array_equal(scan.flat, FLATS[0])


@pytest.mark.parametrize(
    ("write", "lost"), [(virtual, "part1.h5"), (ome_in_two_files, "s_1.ome.tif")]
)
def test_a_missing_part_is_named(tmp_path, write, lost):
    path, _ = write(tmp_path)
    (tmp_path / lost).unlink()
    with pytest.raises(ValueError, match=lost):
        read_scan(path)


def test_metadata_that_is_not_understood_is_named(tmp_path):
    (pictures(tmp_path) / "scanner.pca").write_text("[Geometry]\nFOD=12\n")
    with pytest.warns(UserWarning, match=r"scanner\.pca"):
        assert len(read_scan(tmp_path, angles="0:180").warnings) == 1


def test_a_further_entry_is_named_and_can_be_chosen(tmp_path):
    path = nxtomo(tmp_path)[0] / "scan.nx"
    with h5py.File(path, "a") as file:
        file.copy("entry", "entry2")
        file["entry2/instrument/detector/data"][:] = COUNTS[::-1]
    with pytest.warns(UserWarning, match="entry2"):
        read_scan(path)
    assert np.array_equal(read_scan(path, variable="entry2").projections, COUNTS[::-1])


def test_translations_become_shifts(tmp_path):
    path, moves = nxtomo(tmp_path)[0] / "scan.nx", np.resize([-0.1, 0.1], 30)
    with h5py.File(path, "a") as file:
        file.create_dataset("entry/sample/x_translation", data=moves).attrs["units"] = "mm"
    assert np.allclose(read_scan(path).shifts[:, 1], moves * 4 / 0.2)


def test_unsigned_counts_stored_as_signed(tmp_path):
    np.save(tmp_path / "s.npy", (2 * COUNTS).view(np.int16))
    assert np.array_equal(read_scan(tmp_path / "s.npy").projections, 2 * COUNTS)


def test_a_spreadsheets_error_in_the_first_cell_keeps_its_column(tmp_path):
    cells = COUNTS[:, 0].astype(str)
    cells = np.where(np.indices(cells.shape).sum(0) == 0, "#DIV/0!", cells)
    np.savetxt(tmp_path / "s.csv", cells, "%s", ",")
    values = read_scan(tmp_path / "s.csv", order="views-bins").projections[:, 0]
    assert values[0, 0].isnan() and np.array_equal(values[1:], COUNTS[1:, 0])


def test_names_that_hold_an_angle_before_the_number(tmp_path):
    golden = np.arange(30) * 111.24611797 % 180
    for k, view in enumerate(COUNTS):
        tifffile.imwrite(tmp_path / f"s_{golden[k]:.4f}_{k:03}.tif", view)
    scan = read_scan(tmp_path)
    assert np.array_equal(scan.projections, COUNTS)
    assert np.allclose(scan.angles.rad2deg(), golden, atol=1e-4)


@pytest.mark.parametrize(
    ("head", "line"),
    [("", "10:00:0{k} Projection: {k} angle: {a} Monitor: 9\n"), ("angle,remark\n", '"{a}",ok\n')],
)
def test_angles_among_other_text(tmp_path, head, line):
    np.save(tmp_path / "s.npy", COUNTS)
    lines = (line.format(k=k, a=a) for k, a in enumerate(DEGREES))
    (tmp_path / "a.txt").write_text(head + "".join(lines))
    scan = read_scan(tmp_path / "s.npy", angles=tmp_path / "a.txt")
    assert np.allclose(scan.angles.rad2deg(), DEGREES)


def test_a_horizontal_axis_is_seen(tmp_path):
    y, x = np.indices((48, 48)) - 23.5
    t = np.linspace(0, np.pi, 20)[:, None, None]
    views = sum(
        np.sqrt((r**2 - (x - reach * np.cos(t + z)) ** 2 - (y - z) ** 2).clip(0))
        for r, reach, z in [(8, 10, -9), (5, 14, 4), (6, 7, 13)]
    )
    for stored in (views, views.swapaxes(1, 2)):
        np.save(tmp_path / "s.npy", stored)
        assert np.allclose(read_scan(tmp_path / "s.npy").projections, views)


def test_channels_are_a_batch_with_one_geometry(tmp_path):
    integrals = -np.log((COUNTS[:, :2] - 100) / (FLATS.mean(0)[:2] - 100))
    with h5py.File(tmp_path / "scan.nxs", "w") as file:
        file["entry1/tomo_entry/data/rotation_angle"] = DEGREES
        data = file.create_dataset("entry1/tomo_entry/data/data", data=[integrals, 3 * integrals])
        labels = ("channel", "angle", "vertical", "horizontal")
        data.attrs.update({f"dim{k}": label for k, label in enumerate(labels)})
        data.attrs["data_type"] = "AcquisitionData"
    result = tq.ct.reconstruct(tmp_path / "scan.nxs", tmp_path / "out", check=False)
    assert result.x.shape == (2, 2, 64, 64) and not (tmp_path / "out/checkpoint").exists()
    assert torch.dist(result.x[1], 3 * result.x[0]) < 0.01 * result.x[1].norm()
    with tifffile.TiffFile(tmp_path / "out/result.tif") as file:
        assert file.series[0].axes == "ZCYX"
        assert np.array_equal(file.asarray().swapaxes(0, 1), result.x)
    assert np.allclose(read_scan(tmp_path / "scan.nxs", channel=1).projections, 3 * integrals)


@pytest.mark.parametrize(
    ("name", "shape", "span"),
    [
        ("needle/HAADF.mrc", (77, 256, 256), 152),
        ("rock/Sinogram_Rock_sample_3D.nxs", (120, 5, 400), 357),
        ("diamond_nexus/stxm_single_sino.nxs", (52, 1, 101), 357),
        ("zeiss", (7, 256, 256), 90),
    ],
)
def test_real_files(data_folder, name, shape, span):
    scan = read_scan(data_folder / "scanners" / name)
    assert scan.projections.shape == shape
    assert np.ptp(scan.angles.rad2deg().numpy()) == pytest.approx(span, abs=1)


def test_a_real_xtekct(data_folder, tmp_path):
    shutil.copy(data_folder / "scanners/nikon/settings.xtekct", pictures(tmp_path, 1))
    with pytest.warns(UserWarning, match="missing|wide|span only"):
        scan = read_scan(tmp_path)
    assert (scan.source_origin, scan.source_detector) == pytest.approx((76.719, 1127.464), 1e-5)
