"""Folders as people leave them, other types of picture, units, and a user's own vectors."""

from dataclasses import replace

import numpy as np
import pydicom
import pytest
import torch
import vendors
from PIL import Image
from vendors import BALLS, BENCH, STEPS, WHITE, positions, save

import torchqmm as tq
from torchqmm.io.scans.samples import samples_in

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
COUNTS = BENCH.counts(STEPS) + 100
FLATS, DARKS = (np.full((3, *BENCH.shape), level, "<u2") for level in (WHITE + 100, 100))
QUICK = {"check": False, "align": False, "rings": False, "exterior": False, "materials": "off"}


def read(path, **options):
    return tq.ct.read_scan(path, transpose=False, **options)


@pytest.mark.parametrize(
    ("views", "flats", "darks"),
    [
        ("white_oak_", "flat_", "dark_"),
        ("white_oak_", "white_oak_flat_", "white_oak_dark_"),
        ("dark_beer_", "dark_beer_white_", "dark_"),
        ("flat_bar_", "flat_", "darks/flat_bar_"),
        ("proj_", "flats_and_darks/flat_", "flats_and_darks/dark_"),
        ("proj_", "dark_and_white/a_", "dark_and_white/b_"),
        ("white_oak/img_", "flats/img_", "darks/img_"),
    ],
)
def test_views_flats_and_darks_are_told_apart(tmp_path, views, flats, darks):
    for name, frames in ((views, COUNTS), (flats, FLATS), (darks, DARKS)):
        save(tmp_path, name + "{:03}.tif", frames)
    assert [sample.scans for sample in samples_in([tmp_path])] == [[tmp_path]]
    scan = read(tmp_path)
    assert np.array_equal(scan.projections, COUNTS)
    assert (scan.flat == WHITE + 100).all() and (scan.dark == 100).all()


def test_more_flats_than_views_are_still_flats(tmp_path):
    save(tmp_path, "p_{}.tif", COUNTS[:12])
    save(tmp_path, "flat_{}.tif", FLATS.repeat(8, 0))
    assert np.array_equal(read(tmp_path).projections, COUNTS[:12])


def test_a_second_sample_is_not_taken_for_flats(tmp_path):
    for name in ("red_oak", "white_oak"):
        save(tmp_path, name + "_{}.tif", COUNTS)
    with pytest.raises(ValueError, match="two series"):
        read(tmp_path)


@pytest.mark.parametrize(
    ("other", "count", "said"),
    [("air_{:03}.tif", 9, "9 pictures air_#.tif"), ("p2_{:03}.tif", 40, "starts again at p2_000")],
)
def test_a_second_reading_is_named(tmp_path, other, count, said):
    save(tmp_path, "p1_{:03}.tif", COUNTS)
    save(tmp_path, other, COUNTS[:count])
    with pytest.warns(UserWarning, match=said):
        read(tmp_path)


def test_of_two_lists_the_views_own_is_taken_or_the_doubt_is_said(tmp_path):
    save(tmp_path, "b_{:03}.tif", COUNTS)
    np.savetxt(tmp_path / "a_angles.txt", STEPS / 2)
    np.savetxt(tmp_path / "angles.txt", STEPS / 3)
    with pytest.warns(UserWarning, match="both fit the views"):
        read(tmp_path)
    np.savetxt(tmp_path / "b_angles.txt", STEPS)
    assert np.allclose(read(tmp_path).angles.rad2deg(), STEPS)


@pytest.mark.parametrize(
    "missing", [[7], range(3, 22, 2), [1, 2, 3, 9, 14, 15, 21, 22, 30, 33, 35]]
)
@pytest.mark.parametrize("step", [1, 5])
def test_missing_files_are_noticed(tmp_path, missing, step):
    kept = np.delete(np.arange(40), missing)
    for k in kept:
        save(tmp_path, "p_{}.tif", COUNTS[k : k + 1], step * k)
    with pytest.warns(UserWarning, match=f"skips {len(missing)} pictures"):
        read(tmp_path, angles="0:360")
    np.savetxt(tmp_path / "angles.txt", STEPS)
    with pytest.warns(UserWarning, match="their angles in angles.txt are left out"):
        assert np.allclose(read(tmp_path).angles.rad2deg(), STEPS[kept])


def test_rounded_angles_in_the_names_are_no_gaps(tmp_path):
    for k, view in enumerate(COUNTS):
        save(tmp_path, "p_{}.tif", [view], int(1.5 * k))
    assert not read(tmp_path, angles="0:60").warnings


def test_a_unit_converts_the_files_lengths(tmp_path):
    vendors.nikon(tmp_path, DetectorOffsetY=1)
    scan = tq.ct.read_scan(tmp_path, unit="µm", source_detector=61000)
    lengths = scan.bin_size, scan.source_origin, scan.source_detector, scan.row_offset
    assert lengths == pytest.approx((800, 20000, 61000, -1000)) and scan.unit == "µm"
    with pytest.warns(UserWarning, match="cannot be converted to 'px'"):
        tq.ct.read_scan(tmp_path, unit="px")


@pytest.mark.parametrize("dtype", ["uint16", "float32"])
def test_raw_frames_show_their_layout_or_are_told_it(tmp_path, dtype):
    frames = np.random.default_rng(0).poisson(COUNTS / 2).astype(dtype)
    save(tmp_path, "p_{}.raw", frames)
    save(tmp_path, "flat_{}.raw", (FLATS / 2).astype(dtype))
    with pytest.warns(UserWarning, match=f"look like 36x26:{dtype}"):
        assert np.array_equal(read(tmp_path).projections, frames)
    (tmp_path / "stack.bin").write_bytes(b"head" * 16 + frames.astype(">f4").tobytes())
    assert np.array_equal(read(tmp_path / "stack.bin", raw="36x26:>f4").projections, frames)
    with pytest.raises(ValueError, match="does not fit frames of 50x30"):
        read(tmp_path / "p_1.raw", raw="50x30")


def test_jpeg_is_read_with_a_warning(tmp_path):
    for k, view in enumerate(COUNTS // 256):
        Image.fromarray(view.astype("u1")).convert("RGB").save(tmp_path / f"{k}.jpg", quality=98)
    with pytest.warns(UserWarning, match="JPEG loses detail"):
        assert np.abs(read(tmp_path).projections.numpy() - COUNTS // 256).max() < 5


@pytest.mark.parametrize("suffix", [".dcm", ""])
def test_a_dicom_series_goes_by_its_headers(tmp_path, suffix):
    names = np.random.default_rng(0).permutation(40)
    for k, view in enumerate(COUNTS):
        image = pydicom.Dataset()
        image.SOPClassUID = pydicom.uid.XRayAngiographicImageStorage
        image.set_pixel_data(view - 100, "MONOCHROME2", 16)
        image.InstanceNumber, image.PositionerPrimaryAngle = k + 1, STEPS[k] - 180
        image.DistanceSourceToPatient, image.DistanceSourceToDetector = 20, 60
        image.ImagerPixelSpacing, image.RescaleIntercept = [0.4, 0.8], 100
        image.save_as(tmp_path / f"1.2.{names[k]}{suffix}", enforce_file_format=True)
    scan = read(tmp_path)
    assert np.array_equal(scan.projections, COUNTS)
    assert np.allclose(scan.angles.rad2deg(), STEPS - 180)
    assert (scan.bin_size, scan.row_size, scan.source_origin, scan.unit) == (0.8, 0.4, 20, "mm")


@pytest.mark.parametrize(
    ("corner", "reading"),
    [("bottom left", {}), ("top left", {"binning": 2}), ("top right", {"slices": slice(6, 50)})],
)
def test_a_users_vectors_put_the_object_where_it_is(tmp_path, corner, reading):
    bench = replace(BENCH, corner=corner, shape=(53, 73), pixel=0.4)
    parts = bench.vectors(STEPS)
    parts[:, 1] += np.random.default_rng(0).normal(0, 0.4, (40, 3))
    np.save(tmp_path / "scan.npy", vendors.ATTENUATION * vendors.chords(parts, bench.shape))
    np.savetxt(tmp_path / "views.csv", parts.reshape(40, 12), delimiter=";", header="vectors")
    scan = tq.ct.read_scan(tmp_path / "scan.npy", vectors=tmp_path / "views.csv", **reading)
    grid = {"shape": (26, 30, 30), "pixel_size": 0.27}
    assert np.abs(positions(tq.ct.prepare(scan, **QUICK, **grid)) - BALLS[:, :3]).max() < 0.05


@pytest.mark.parametrize(
    "beam", [tq.ParallelBeam(STEPS / 60, 30), tq.FanBeam(STEPS / 60, 30, 2, 50, 90)]
)
def test_vectors_in_a_plane_are_used_as_they_are(beam):
    scan = tq.ct.Scan(
        tq.Projector(beam, (9, 9))(torch.ones(9, 9)), vectors=beam.vectors, kind="integrals"
    )
    found = tq.ct.prepare(scan, **QUICK).operator.geometry
    assert type(found) is type(beam) and found.vectors.equal(beam.vectors)


def test_vectors_that_do_not_fit_are_refused(tmp_path):
    np.save(tmp_path / "scan.npy", COUNTS)
    vectors = BENCH.vectors(STEPS)
    with pytest.raises(ValueError, match="for each of the 40 views"):
        tq.ct.read_scan(tmp_path, vectors=vectors[1:])
    with pytest.raises(ValueError, match="drop `axis`"):
        tq.ct.read_scan(tmp_path, vectors=vectors, axis=3)
    with pytest.raises(ValueError, match="drop `align`"):
        tq.ct.prepare(tq.ct.read_scan(tmp_path, vectors=vectors), align=True)


def found_in(folder):
    return {s.name: [str(p.relative_to(folder)) for p in s.scans] for s in samples_in([folder])}


def test_the_scans_in_a_folder(tmp_path):
    for name in ("day 1/a", "day 1/b", "day 2/a", "notes"):
        (tmp_path / name).mkdir(parents=True)
        (tmp_path / name / ("x.txt" if name == "notes" else "scan.h5")).write_text("?")
    for name in ("white_oak", "scan_1.5mm"):
        save(tmp_path / name, "p_{}.tif", COUNTS[:8])
    for prefix in ("femur~00", "femur~01", "tibia_"):
        vendors.skyscan(tmp_path / "bones", prefix, COUNTS[:2])
    for name in ("c.h5", "c.mrc", "flats.h5", "photo.jpg"):
        (tmp_path / name).write_text("?")
    assert found_in(tmp_path) == {
        "femur": ["bones/femur~00.log", "bones/femur~01.log"],
        "tibia_": ["bones/tibia_.log"],
        "c.h5": ["c.h5"],
        "c.mrc": ["c.mrc"],
        "day 1-a": ["day 1/a"],
        "b": ["day 1/b"],
        "day 2-a": ["day 2/a"],
        "scan_1.5mm": ["scan_1.5mm"],
        "white_oak": ["white_oak"],
    }


@pytest.mark.parametrize(
    ("folders", "first", "count"),
    [(("s1", "s2"), 0, 2), (("s1", "s2"), 20, 1), (("proj", "recon"), 0, 1)],
)
def test_folders_of_pictures_are_one_scan_or_several(tmp_path, folders, first, count):
    save(tmp_path / folders[0], "p_{}.tif", COUNTS[:20])
    save(tmp_path / folders[1], "p_{}.tif", COUNTS[20:], first)
    assert len(found_in(tmp_path)) == count


def test_what_lies_beside_one_scan_makes_no_batch(tmp_path):
    for name in ("a/1.nxs", "a/1-files/frames.hdf", "b/photo.jpg", "b/volume.raw", "c/setup.mat"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("?")
    save(tmp_path, "b/stack.tif", [COUNTS])
    save(tmp_path, "c/proj/{}.tif", COUNTS)
    assert found_in(tmp_path) == {"a": ["a"], "b": ["b"], "c": ["c"]}
    assert all(np.array_equal(read(tmp_path / name).projections, COUNTS) for name in "bc")


@pytest.mark.parametrize("missing", [range(1, 39, 3), range(1, 37, 2), [5, 20]])
def test_gaps_are_noticed_if_they_are_regular_or_fewer_than_the_flats(tmp_path, missing):
    for k in np.delete(np.arange(40), missing):
        save(tmp_path, "p_{}.tif", COUNTS[k : k + 1], k)
    save(tmp_path, "flat_after_{}.tif", FLATS)
    with pytest.warns(UserWarning, match=f"skips {len(missing)} pictures"):
        read(tmp_path, angles="0:180")


def test_a_sample_with_a_fields_word_may_have_fewer_views_than_fields(tmp_path):
    save(tmp_path, "white_oak_{}.tif", COUNTS[:8])
    save(tmp_path, "flat_{}.tif", FLATS.repeat(3, 0))
    save(tmp_path, "dark_{}.tif", DARKS.repeat(3, 0))
    assert np.array_equal(read(tmp_path).projections, COUNTS[:8])


@pytest.mark.parametrize("dtype", [">u2", ">f4", "<u4"])
def test_raw_frames_show_their_byte_order(tmp_path, dtype):
    frames = np.random.default_rng(0).poisson(COUNTS[:8] / 2)
    save(tmp_path, "p_{}.raw", frames.astype(dtype))
    with pytest.warns(UserWarning, match="look like 36x26"):
        assert np.array_equal(read(tmp_path).projections, frames)


def test_dicom_files_may_have_random_names(tmp_path):
    for k, view in enumerate(COUNTS[:12]):
        image, name = pydicom.Dataset(), np.random.default_rng(k).bytes(6).hex()
        image.SOPClassUID, image.InstanceNumber = pydicom.uid.XRayAngiographicImageStorage, k
        image.set_pixel_data(view, "MONOCHROME2", 16)
        image.save_as(tmp_path / f"{name}.dcm", enforce_file_format=True)
    assert np.array_equal(read(tmp_path).projections, COUNTS[:12])


def test_a_series_that_is_the_lesser_part_of_the_pictures_gets_a_warning(tmp_path):
    save(tmp_path, "p_{}.tif", COUNTS[:3])
    for letter in "abcdefgh":
        save(tmp_path, f"view_{letter}.tif", COUNTS[:1])
    with pytest.warns(UserWarning, match="only 3 pictures form a series"):
        read(tmp_path)


def test_fields_in_folders_of_their_own_make_no_batch(tmp_path):
    save(tmp_path, "oak/p_{}.tif", COUNTS[:12])
    save(tmp_path, "oak_flats/p_{}.tif", FLATS.repeat(3, 0))
    save(tmp_path, "dark_images/p_{}.tif", DARKS.repeat(3, 0))
    assert [*found_in(tmp_path).values()] == [["."]]
    assert (read(tmp_path).flat == WHITE + 100).all()


def test_a_batch_has_the_samples_that_are_called_as_fields_are(tmp_path):
    for name, frames in (("oak", COUNTS // 2), ("white_oak", COUNTS), ("dark_oak", COUNTS // 3)):
        save(tmp_path / name, "p_{}.tif", frames[:8])
    vendors.nikon(tmp_path / "ref", frames=COUNTS[:2])
    assert {*found_in(tmp_path)} == {"oak", "white_oak", "dark_oak", "ref"}


@pytest.mark.parametrize("suffix", ["tif", "npy"])
def test_a_folder_of_stacks_is_a_batch_without_its_angles(tmp_path, suffix):
    np.save(tmp_path / "angles.npy", STEPS)
    for name in ("bone", "tooth", "flats"):
        path = tmp_path / f"{name}.{suffix}"
        np.save(path, COUNTS) if suffix == "npy" else save(tmp_path, path.name, [COUNTS])
    assert {*found_in(tmp_path)} == {"bone", "tooth"}
