import math
import pickle
import struct

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
import torch
from helpers import turn
from PIL import Image
from scans import integrals, recorded

import torchqmm as tq
from torchqmm.ct.__init__ import read_scan

COUNTS, FLATS, DARKS, DEGREES = recorded()
SINOGRAM = integrals(turn(30, math.pi)).numpy().round(4)


def data_exchange(folder, sinogram_order=False):
    with h5py.File(folder / "scan.H5", "w") as file:
        for name, frames in {"data": COUNTS, "data_white": FLATS, "data_dark": DARKS}.items():
            file[f"exchange/{name}"] = (
                frames.swapaxes(0, 1).astype(">u2") if sinogram_order else frames
            )
            file[f"exchange/{name}"].attrs["axes"] = "y:theta:x" if sinogram_order else "theta:y:x"
        file["exchange/theta"] = np.deg2rad(DEGREES) if sinogram_order else DEGREES
        file["exchange/theta"].attrs["units"] = "rad" if sinogram_order else "deg"
    return folder / "scan.H5", {}


def nexus(folder):
    with h5py.File(folder / "frames.h5", "w") as file:
        file["data"] = np.concatenate([DARKS, FLATS[:2], COUNTS, COUNTS[:1], FLATS[2:]])
    with h5py.File(folder / "scan.nx", "w") as file:
        detector = file.create_group("entry0000/instrument/detector")
        detector["data"], detector["lost"] = (
            h5py.ExternalLink("frames.h5", "data"),
            h5py.ExternalLink("no.h5", "x"),
        )
        detector["image_key"], detector["x_pixel_size"] = [2, 2, 1, 1, *[0] * 30, 3, 1, 1], 2.5
        detector["x_pixel_size"].attrs["units"] = "microns"
        file["entry0000/sample/rotation_angle"] = np.pad(DEGREES, (4, 3))
    return folder / "scan.nx", {}


def tiff_stacks(folder):
    for name, frames in {"scan": COUNTS, "flats": FLATS, "darks": DARKS}.items():
        tifffile.imwrite(folder / f"{name}.tif", frames, byteorder=">", photometric="minisblack")
    return folder / "scan.tif", {
        "angles": "0:180",
        "flats": folder / "flats.tif",
        "darks": folder / "darks.tif",
    }


def picture_folder(folder, suffix="PNG"):
    (folder / "darks").mkdir()
    for name, frames in {"tomo_": COUNTS, "Flat": FLATS, "darks/": DARKS}.items():
        for number, frame in enumerate(frames):
            Image.fromarray(frame).save(folder / f"{name}{number}.{suffix}")
    Image.new("RGB", (5, 5)).save(folder / "snapshot.png")
    for stray in ("._tomo_0.png", "Thumbs.db", "notes.txt"):
        (folder / stray).write_text("stray")
    return folder, {"angles": "0:180:6"}


@pytest.mark.parametrize(
    "write",
    [
        data_exchange,
        lambda f: data_exchange(f, True),
        nexus,
        tiff_stacks,
        picture_folder,
        lambda f: picture_folder(f, "tiff"),
    ],
)
def test_every_raw_format_gives_the_same_scan(write, tmp_path):
    path, options = write(tmp_path)
    scan = read_scan(path, slice(1, 3), **options)
    np.testing.assert_array_equal(scan.projections, COUNTS[:, 1:])
    np.testing.assert_allclose(scan.flat, FLATS.mean(0)[1:])
    np.testing.assert_allclose(scan.dark, 100)
    np.testing.assert_allclose(scan.angles.rad2deg(), DEGREES)
    assert (scan.bin_size, scan.unit) == ((0.0025, "mm") if write is nexus else (None, None))


def test_binning_keeps_the_geometry(tmp_path):
    scan = read_scan(data_exchange(tmp_path)[0], binning=2, bin_size=0.5, axis=33.5)
    np.testing.assert_allclose(
        scan.projections[:, 0], COUNTS[:, :2].reshape(30, 2, 32, 2).mean((1, 3))
    )
    assert (scan.bin_size, scan.axis) == (1.0, 16.5)


def text(delimiter=",", decimal=".", header="", end="\n", table=SINOGRAM):
    lines = (delimiter.join(f"{v:.4f}".replace(".", decimal) for v in row) for row in table)
    return header + end.join(lines) + end


@pytest.mark.parametrize(
    "content",
    [
        text().encode(),
        text(table=SINOGRAM.T).encode("utf-8-sig"),
        text("\t", end="\r\n").encode("utf-16"),
        text(";", ",", "Prüfung 7\n" + ";".join(["bin"] * 64) + "\n").encode("cp1252"),
        text("  ", header="# views by bins\n\n").encode("utf-16-be"),
        text(header=",".join(map(str, range(64))) + "\n").encode(),
        text(end=",\n").encode(),
    ],
    ids=range(7),
)
def test_sinograms_in_text(content, tmp_path):
    (tmp_path / "scan.csv").write_bytes(content)
    np.testing.assert_allclose(
        read_scan(tmp_path / "scan.csv", angles="0:180").projections[:, 0], SINOGRAM, atol=1e-6
    )


@pytest.mark.parametrize(
    "content",
    [
        "\n".join(f"{v:.2f}" for v in DEGREES),
        "Winkel\r\n" + "\r\n".join(f"{v:.2f}".replace(".", ",") for v in DEGREES),
        ", ".join(f"{v:g}" for v in [*DEGREES, 180]),
        '"view","angle"\n' + "\n".join(f'"{k}","{v:g}"' for k, v in enumerate(DEGREES)),
        "view;angle (rad)\n" + "\n".join(f"{k};{math.radians(v)}" for k, v in enumerate(DEGREES)),
    ],
    ids=range(5),
)
def test_lists_of_angles(content, tmp_path):
    np.save(tmp_path / "scan.npy", SINOGRAM.T)
    (tmp_path / "angles.txt").write_text(content)
    scan = read_scan(tmp_path / "scan.npy", angles=tmp_path / "angles.txt")
    np.testing.assert_allclose(scan.angles.rad2deg(), DEGREES)
    np.testing.assert_array_equal(scan.projections[:, 0], SINOGRAM)


@pytest.mark.parametrize("span", [180, 360])
@pytest.mark.parametrize("repeated", [False, True])
def test_a_repeated_end_view_is_noticed(span, repeated, tmp_path):
    angles = (torch.arange(30 + repeated, dtype=torch.float64) * span / 30).deg2rad()
    np.save(tmp_path / "scan.npy", integrals(angles))
    torch.testing.assert_close(read_scan(tmp_path / "scan.npy", angles=f"0:{span}").angles, angles)


def test_eight_bit_grey_saved_as_rgb(tmp_path):
    grey = (SINOGRAM * 200).astype(np.uint8)
    Image.fromarray(grey).convert("RGB").save(tmp_path / "scan.png")
    np.testing.assert_array_equal(read_scan(tmp_path / "scan.png").projections[:, 0], grey)


def test_matlab_forms(tmp_path):
    path = tmp_path / "scan.mat"
    scipy.io.savemat(
        path, {"sino": SINOGRAM.T, "anglesRad": np.deg2rad(DEGREES), "other": np.eye(3)}
    )
    np.testing.assert_array_equal(read_scan(path).projections[:, 0], SINOGRAM)
    np.testing.assert_allclose(read_scan(path).angles.rad2deg(), DEGREES)

    given = {
        "angles": DEGREES,
        "distanceSourceOrigin": 400,
        "distanceSourceDetector": 550,
        "pixelSize": 0.05,
        "pixelSizePost": 0.2,
    }
    scipy.io.savemat(path, {"CtDataFull": {"sinogram": SINOGRAM, "parameters": given}})
    assert (read_scan(path).bin_size, read_scan(path).source_detector) == (0.2, 550)

    scipy.io.savemat(path, {"sinogram120": SINOGRAM, "sinogram1200": SINOGRAM})
    with pytest.raises(ValueError, match="`variable`"):
        read_scan(path)


def test_a_column_major_matrix_gives_an_upright_image(tmp_path):
    image = tq.phantoms.shepp_logan((24, 24), torch.float64)
    A = tq.Projector(tq.ParallelBeam(turn(40, math.pi), 40), (24, 24))
    matrix = A.to_scipy()[:, np.arange(24 * 24).reshape(24, 24).T.ravel()]
    m = (matrix @ image.numpy().ravel("F")).reshape(40, 40, order="F")
    scipy.io.savemat(tmp_path / "Data24.mat", {"A": scipy.sparse.csc_matrix(matrix), "m": m})
    assert tq.metrics.psnr(tq.ct.reconstruct(read_scan(tmp_path / "Data24.mat")).x, image) > 35


def truncated(write):
    def make(folder):
        path = write(folder)[0]
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
        return path

    return make


def huge_npy(folder):
    with (folder / "scan.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f4", "fortran_order": False, "shape": (10**5,) * 3}
        )
    return folder / "scan.npy"


def huge_hdf5(folder):
    with h5py.File(folder / "scan.h5", "w") as file:
        file.create_dataset("exchange/data", (9000, 9000, 9000), "u2", chunks=True)
    return folder / "scan.h5"


def huge_tiff(folder):
    tifffile.imwrite(folder / "scan.tif", COUNTS[0])
    with tifffile.TiffFile(folder / "scan.tif") as file:
        offsets = [file.pages[0].tags[name].valueoffset for name in ("ImageWidth", "ImageLength")]
    with (folder / "scan.tif").open("r+b") as file:
        for offset in offsets:
            file.seek(offset)
            file.write(struct.pack("<I", 60000))
    return folder / "scan.tif"


def dangling(folder):
    path = nexus(folder)[0]
    (folder / "frames.h5").unlink()
    return path


def written(name, content):
    return lambda folder: ((folder / name).write_bytes(content), folder / name)[1]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (truncated(data_exchange), "truncated"),
        (truncated(tiff_stacks), "truncated"),
        (huge_npy, "truncated"),
        (huge_hdf5, "never written"),
        (huge_tiff, "truncated"),
        (dangling, "frames.h5, which is missing"),
        (lambda folder: ((folder / "a.h5").symlink_to("b.h5"), folder / "a.h5")[1], "link to b.h5"),
        (written("scan.npy", pickle.dumps([1])), "cannot read"),
        (written("scan.mat", b"MATLAB 5.0" * 30), "damaged"),
        (written("scan.csv", b"1,2,3\n4,x,6\n"), "line 2: 'x'"),
        (written("scan.csv", b"1,2,3\n4,5,6\n7,8\n"), "line 3 has 2"),
        (written("scan.csv", b"0.5,#REF!,2.5\n4,5,6\n7,8,9\n"), "line 1: '#REF!'"),
        (written("scan.xyz", b"1"), "type is unknown"),
        (written("scan.raw", b"1"), "no header: give the size"),
        (written("scan.h5", b""), "empty"),
        (lambda folder: folder, "no numbered series"),
    ],
)
def test_a_bad_file_is_refused_by_its_cause(make, message, tmp_path):
    with pytest.raises((ValueError, OSError), match=message):
        read_scan(make(tmp_path))


def test_volumes_are_written_with_their_pixel_size(tmp_path):
    volume = torch.rand(3, 4, 5, dtype=torch.float64)
    for name in ("x.tif", "x.h5"):
        tq.ct.write_volume(tmp_path / name, volume, 0.25, "mm")
    with tifffile.TiffFile(tmp_path / "x.tif") as file, h5py.File(tmp_path / "x.h5") as other:
        assert file.pages[0].resolution == (4, 4) and file.imagej_metadata["unit"] == "mm"
        assert other["exchange/data"].attrs["pixel_size"] == 0.25
        np.testing.assert_array_equal(
            [file.asarray(), other["exchange/data"]], [volume.float()] * 2
        )


def test_the_public_files(data_folder):
    assert read_scan(data_folder / "tooth/tooth.h5").projections.shape == (181, 2, 640)
    diamond = read_scan(data_folder / "nxtomo/k11-18014.nxs")
    assert diamond.projections.shape == (3001, 22, 26)
    assert float(diamond.angles[-1] - diamond.angles[0]) == pytest.approx(math.pi, abs=0.01)
    helsinki = read_scan(data_folder / "htc2022/ta_subsample73.mat")
    assert helsinki.projections.shape == (61, 1, 560) and helsinki.unit == "mm"
    assert read_scan(data_folder / "rings/RealDataDend.mat").projections.shape == (360, 1, 1260)
