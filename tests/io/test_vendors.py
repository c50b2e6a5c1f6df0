"""Each vendor's conventions: the object comes back with its size, its place and its handedness."""

import re
import struct
from dataclasses import replace
from pathlib import Path

import compound
import fabio.edfimage
import h5py
import mrcfile
import numpy as np
import pytest
import SimpleITK
import vendors
from scipy.spatial.transform import Rotation
from vendors import BENCH, STEPS, TOP_RIGHT, VENDORS, WHITE, misplacement, positions

import torchqmm as tq
from torchqmm.io.scans.samples import samples_in

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
QUICK = {"check": False, "align": False, "rings": False, "exterior": False, "materials": "off"}
COUNTS = BENCH.counts(STEPS)
RTK = Path(__file__).with_name("rtk")  # Written by scripts/reproductions/rtk.py.


def prepared(path, reading=None, **options):
    return tq.ct.prepare(tq.ct.read_scan(path, **reading or {}), **QUICK | options)


@pytest.mark.parametrize("write", VENDORS)
def test_a_chiral_object_comes_back_from_the_folder_alone(tmp_path, write):
    write(tmp_path)
    # All but these two formats fix the sense of rotation, which is then right without a check.
    check = write in (vendors.rx_solutions, vendors.tescan, vendors.nikon_moved)
    found = positions(prepared(tmp_path, check=check))
    assert misplacement(found) < 0.05 < 3 < misplacement(found * [1, -1, 1])


@pytest.mark.parametrize("write", sorted({*VENDORS} - {vendors.zeiss}, key=lambda f: f.__name__))
@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_a_header_reads_alike_in_another_encoding_case_and_decimal_mark(tmp_path, write, encoding):
    write(tmp_path)
    before = tq.ct.read_scan(tmp_path)
    for path in [*tmp_path.glob("*.*")]:
        if path.suffix not in (".tif", ".rtf"):
            text = re.sub(r"(?<=\d)\.(?=\d)", ",", path.read_text().upper())
            path.unlink()
            path.with_name(path.name.upper()).write_text(text, encoding, newline="\r\n")
    after = tq.ct.read_scan(tmp_path)
    for name, value in vars(before).items():
        if name not in ("notes", "_from_file"):
            assert np.array_equal(getattr(after, name), value, name == "projections"), name


@pytest.mark.parametrize("corner", ["bottom-left", "top-left", "top-right", "bottom-right"])
def test_cils_panel_origin_decides_the_sense_the_tilt_and_the_hand(tmp_path, corner):
    axis = Rotation.from_euler("x", -20, degrees=True).apply([0, 0, 1])
    bench = replace(BENCH, corner=corner, axis=axis, shape=(36, 36))
    turn = Rotation.align_vectors([axis], [[0, 0, 1]])[0]
    balls = np.c_[turn.apply(vendors.BALLS[:, :3]), vendors.BALLS[:, 3]]
    lengths = vendors.ATTENUATION * vendors.chords(bench.vectors(STEPS), bench.shape, balls)
    with h5py.File(tmp_path / "scan.nxs", "w") as file:
        entry = file.create_group("entry1/tomo_entry")
        data = entry.create_dataset("data/data", data=lengths)
        data.attrs.update(data_type="AcquisitionData", pixel_size_h=0.8, panel_origin=corner)
        data.attrs.update(dim0="angle", dim1="vertical", dim2="horizontal")
        entry.create_dataset("config/angles", data=STEPS).attrs["angle_unit"] = "degree"
        entry["config/source/position"], entry["config/detector/position"] = bench.fixed()[:2]
        entry["config/rotation_axis/direction"] = axis
    assert misplacement(positions(prepared(tmp_path, {"axis": 17.5}))) < 0.15


def test_nikons_tilt_and_moved_axis(tmp_path):
    vendors.nikon(tmp_path, ObjectTilt=30, ObjectOffsetX=3, DetectorOffsetY=2)
    scan = tq.ct.read_scan(tmp_path)
    assert np.degrees(scan.laminography) == pytest.approx(-30, abs=0.5)
    vendors.nikon(tmp_path, CentreOfRotationTop=9, CentreOfRotationBottom=9, DetectorOffsetY=2)
    scan = tq.ct.read_scan(tmp_path)
    assert (scan.slant, scan.source_origin) == pytest.approx((np.arctan(3 / 20), np.hypot(3, 20)))
    assert (scan.axis, scan.row_offset) == pytest.approx((17.5 + 9 / 0.8, -2))


def test_each_nikon_scan_takes_its_own_angles_and_folder(tmp_path):
    for name, factor in (("a", 2), ("b", 1), ("c", None)):
        vendors.nikon(tmp_path, name=name, InputFolderName="views")
        if factor:
            np.savetxt(tmp_path / f"{name}.ang", factor * STEPS + 1)
    (tmp_path / "views").mkdir()
    for path in tmp_path.glob("*.tif"):
        path.rename(tmp_path / "views" / path.name)
    for name, degrees in (("b", STEPS + 1), ("c", STEPS)):
        assert np.allclose(tq.ct.read_scan(tmp_path / f"{name}.xtekct").angles.rad2deg(), degrees)
    with pytest.raises(ValueError, match=r"several scans: name one, as a\.xtekct"):
        tq.ct.read_scan(tmp_path)


def test_a_released_direction_still_counts_from_the_files_angles(tmp_path):
    vendors.nikon(tmp_path)
    assert misplacement(positions(prepared(tmp_path, direction="reversed"))) < 0.05
    for angles in ("0:360", "0:-360"):
        assert misplacement(positions(prepared(tmp_path, {"angles": angles}))) < 0.05


def grains():
    """A round core with grains of two bins, in a narrow fan: its outline shows no sense."""
    random, bench = np.random.default_rng(0), replace(TOP_RIGHT, shape=(2, 256), pixel=0.03)
    radii, turns = 1.1 * np.sqrt(random.random(25)), 6.3 * random.random(25)
    balls = np.c_[radii * np.cos(turns), radii * np.sin(turns), 0 * radii, 0 * radii + 0.012]
    counts = bench.counts(2.0 * np.arange(180), balls=[*balls, *balls, (0, 0, 0, 1.2)])
    return bench, random.poisson(counts / 2).astype("<u2")


def test_views_that_turn_against_the_convention_are_followed_with_a_warning(tmp_path):
    bench, frames = grains()
    vendors.nikon(tmp_path, bench, frames=frames, AngularStep=2, WhiteLevel=WHITE / 2)
    with pytest.warns(UserWarning, match="against this format's convention"):
        found = prepared(tmp_path, check=True).operator.geometry
    assert found.vectors.equal(prepared(tmp_path, direction="given").operator.geometry.vectors)


def test_views_that_show_no_sense_keep_the_convention_with_a_warning(tmp_path):
    frames = TOP_RIGHT.counts(STEPS, balls=[(0, 0, 0, 3)])
    vendors.nikon(tmp_path, frames=np.random.default_rng(0).poisson(frames).astype("<u2"))
    with pytest.warns(UserWarning, match='do not show which way.*direction="given"'):
        prepared(tmp_path, check=True)


@pytest.mark.parametrize("factor", [1, -1])
def test_a_txrms_shifts_are_undone(tmp_path, factor):
    moves = np.random.default_rng(0).integers(-2, 3, (40, 2))
    moves[20:] = -moves[:20]
    views = [
        replace(BENCH, panel=-0.8 * m).counts([t])[0] for m, t in zip(moves, STEPS, strict=True)
    ]
    tree = vendors.zeiss_tree(np.array(views), STEPS)
    back = -factor * moves.astype("<f4").T
    tree["Alignment"] = {"X-Shifts": back[0].tobytes(), "Y-Shifts": (factor * back[1]).tobytes()}
    compound.write(tmp_path / "scan.txrm", tree)
    if factor == 1:
        got = prepared(tmp_path, align=None)
    else:
        with pytest.warns(UserWarning, match="with the other sign"):
            got = prepared(tmp_path, align=None)
    compound.write(tmp_path / "scan.txrm", vendors.zeiss_tree(COUNTS, STEPS))
    wanted = prepared(tmp_path).fbp()
    assert (got.fbp() - wanted)[3:-3].norm() < 0.05 * wanted.norm()


def test_a_txrms_exposures_references_and_centre(tmp_path):
    def dates(minutes):
        return b"".join(f"01/02/20 10:{m:02}:00".encode().ljust(40, b"\0") for m in minutes)

    seconds = np.where(STEPS < 90, 1, 0.5).astype("<f4")
    tree = vendors.zeiss_tree((COUNTS * seconds[:, None, None]).astype("<u2"), STEPS)
    tree["ImageInfo"] |= {"ExpTimes": seconds.tobytes(), "Date": dates(range(10, 50))}
    tree["AutoRecon"] = {"CenterShift": np.float32(1.5).tobytes()}
    one, reference = np.ones(2, "<f4").tobytes(), tree.pop("ReferenceData")
    tree["MultiReferenceData"] = {f"Image{k}": reference["Image"] for k in (1, 2)}
    tree["MultiReferenceData"]["DataType"] = reference["DataType"]
    tree["MultiReferenceData"]["ImageInfo"] = {"ExpTimes": one, "Date": dates([0, 17])}
    compound.write(tmp_path / "scan.txrm", tree)
    air = vendors.zeiss_tree(np.full((1, *BENCH.shape), WHITE / 4, "<u2"), [0])
    air["ImageInfo"]["ExpTimes"] = np.float32(0.25).tobytes()
    compound.write(tmp_path / "air.xrm", air)
    assert [*tq.ct.ScanFile(tmp_path).source.flat_times] == [0, 7]
    for flats in (None, tmp_path / "air.xrm"):
        scan = tq.ct.read_scan(tmp_path, flats=flats)
        assert np.allclose(scan.projections / scan.flat, COUNTS / WHITE, atol=1e-4)
    assert scan.axis == 19


def test_skyscans_thermal_shifts_are_named(tmp_path):
    vendors.skyscan(tmp_path)
    (tmp_path / "part__TS.csv").write_text("Format, CSV\n")
    assert any("part__TS.csv" in note for note in tq.ct.read_scan(tmp_path).notes)


def test_an_esrf_folder(tmp_path):
    files = {f"rock_{k:04}": view for k, view in enumerate([*COUNTS, *COUNTS[::-10]])}
    files |= {f"ref000{k}_{at:04}": 0 * COUNTS[0] + WHITE for k in (0, 1) for at in (0, 40)}
    for name, frame in (files | {"darkend0000": 0 * COUNTS[0] + 2000}).items():
        fabio.edfimage.EdfImage(frame).write(tmp_path / f"{name}.edf")
    with pytest.warns(UserWarning, match="darkend0000.edf is the sum"):
        assert tq.ct.read_scan(tmp_path).dark is None
    info = {"TOMO_N": 40, "DARK_N": 20, "ScanRange": 360, "PixelSize": 2, "Distance": 50}
    (tmp_path / "rock_.info").write_text(vendors.lines(info, "=   "))
    scan = tq.ct.read_scan(tmp_path)
    assert np.array_equal(scan.projections, COUNTS) and np.allclose(scan.angles.rad2deg(), STEPS)
    assert (scan.dark == 100).all() and (scan.flat == WHITE).all()
    assert (scan.bin_size, scan.unit, scan.propagation) == (0.002, "mm", 50)


@pytest.mark.parametrize(
    ("attributes", "up", "left"),
    [({}, "y", "x"), ({"version": 1.4}, "z", "y"), ({"NeXus_Coordinate_System": "ESRF"}, "z", "y")],
)
@pytest.mark.parametrize("flip", ["x_flipped", "y_flipped", "transformations"])
def test_nxtomos_frames_and_flips(tmp_path, attributes, up, left, flip):
    moves = np.resize([1.0, -1.0], 40)
    with h5py.File(tmp_path / "scan.nx", "w") as file:
        (entry := file.create_group("entry")).attrs.update(attributes)
        detector = entry.create_group("instrument/detector")
        detector["data"] = np.flip(COUNTS, 1 if flip == "y_flipped" else 2)
        detector["image_key"], entry["sample/rotation_angle"] = np.zeros(40, int), STEPS
        if flip == "transformations":
            turn = detector.create_dataset("transformations/r", data=180).attrs
            turn.update(transformation_type="rotation", vector=[axis == up for axis in "xyz"])
        else:
            detector[flip] = True
        for name, values in {
            f"sample/{up}_translation": moves,
            f"sample/{left}_translation": 3 * moves,
            "instrument/detector/x_pixel_size": 0.5,
        }.items():
            entry.create_dataset(name, data=values).attrs["units"] = "mm"
    scan = tq.ct.read_scan(tmp_path, slice(3, 9))
    assert np.array_equal(scan.projections, COUNTS[:, 3:9])
    assert np.allclose(scan.shifts, moves[:, None] * [-2, 6])


def test_serialems_angles(tmp_path):
    tilts = STEPS / 3 - 60
    with mrcfile.new(path := tmp_path / "series.mrc", COUNTS) as file:
        records = np.c_[100 * tilts, 0 * tilts, 0 * tilts].astype("<i2")
        file.set_extended_header(np.frombuffer(records.tobytes(), "V1"))
    with path.open("r+b") as file:
        file.seek(128)
        file.write(struct.pack("<hh", 6, 5))  # The tilt, and the stage's position.
    assert np.allclose(tq.ct.read_scan(path, transpose=False).angles.rad2deg(), tilts)
    sections = "".join(f"[ZValue = {k}]\nTiltAngle = {-t}\n\n" for k, t in enumerate(tilts))
    (tmp_path / "series.mrc.mdoc").write_text("PixelSpacing = 1\n[T = a: b]\n" + sections)
    assert np.allclose(tq.ct.read_scan(path, transpose=False).angles.rad2deg(), -tilts)


def test_rtks_scan_gives_rtks_image_in_the_same_place(tmp_path):
    tq.ct.reconstruct(RTK, tmp_path, preset="fbp", formats=["nrrd"], check=False, rings=False)
    theirs = SimpleITK.ReadImage(RTK / "fdk.nrrd")
    ours = SimpleITK.Resample(SimpleITK.ReadImage(tmp_path / "result.nrrd"), theirs)
    a, b = (SimpleITK.GetArrayFromImage(SimpleITK.DiscreteGaussian(v, 16)) for v in (ours, theirs))
    assert np.linalg.norm(a - b) < 0.05 * np.linalg.norm(b)
    assert all(np.linalg.norm(np.flip(a, k) - b) > 0.1 * np.linalg.norm(b) for k in range(3))


def test_rtks_views_are_those_of_its_own_matrices():
    file = tq.ct.ScanFile(RTK / "projections.mha")
    source, centre, across, up = (
        file.read().vectors.view(-1, 4, 3).numpy() @ file.source.world.T
    ).swapaxes(0, 1)
    texts = re.findall(r"<Matrix>(.*?)</", (RTK / "geometry.xml").read_text(), re.S)
    matrices = np.array([text.split() for text in texts], float).reshape(-1, 3, 4)
    halfway = (source + centre + 3 * across - 2 * up) / 2
    u, v, w = np.einsum("kij,kj->ik", matrices, np.c_[halfway, np.ones(len(texts))])
    assert np.allclose(np.c_[u / w, v / w], np.array([3, -2]) * 170 / 24)


def test_a_damaged_header_is_refused_unless_the_user_gives_the_angles(tmp_path):
    vendors.diondo(tmp_path)
    (tmp_path / "part.xml").write_text((tmp_path / "part.xml").read_text().replace(">20<", "><"))
    with pytest.raises(ValueError, match="no number for SourceObjectDist"):
        tq.ct.read_scan(tmp_path)
    with pytest.warns(UserWarning, match="Only the pictures are read"):
        assert tq.ct.read_scan(tmp_path, angles="0:360").projections.shape == COUNTS.shape


def test_a_helix_needs_its_pitch_and_finds_a_files_sign(tmp_path):
    degrees = 9.0 * np.arange(80)
    frames = TOP_RIGHT.counts(-degrees, (degrees - degrees.mean()) / 360 * 2)
    vendors.nikon(tmp_path, frames=frames)
    text = (tmp_path / "part.xtekct").read_text().replace("XTekCT", "XTekHelixCT")
    (tmp_path / "part.xtekct").write_text(text)
    with pytest.raises(ValueError, match="a helical scan: give `pitch`"):
        tq.ct.read_scan(tmp_path)
    for pitch in (2, -2):
        (tmp_path / "part.xtekct").write_text(text + f"Pitch={pitch}\n")
        assert misplacement(solved(prepared(tmp_path))) < 0.1


def solved(scan):
    f = tq.Term(scan.operator, scan.sinogram)
    return positions(scan, tq.solve(f, bounds=(0, None), max_iter=8).x)


def test_a_helix_with_a_geometry_for_each_view(tmp_path):
    degrees = 9.0 * np.arange(80)
    vendors.rx_solutions_by_view(tmp_path, degrees, (degrees - degrees.mean()) / 360 * 3)
    assert misplacement(solved(prepared(tmp_path))) < 0.1
    with pytest.raises(ValueError, match="follow no circle"):
        tq.ct.read_scan(tmp_path, axis=3)


def test_a_scan_that_has_lost_its_views_does_not_take_anothers(tmp_path):
    for name in "abc":
        vendors.nikon(tmp_path, name=name, frames=COUNTS[: 0 if name == "b" else 3])
    assert [sample.name for sample in samples_in([tmp_path])] == ["a", "b", "c"]
    for path in tmp_path.glob("c_*.tif"):
        path.unlink()
    with pytest.raises(ValueError, match=r"only those of a\.xtekct"):
        tq.ct.read_scan(tmp_path / "b.xtekct")


@pytest.mark.parametrize(
    ("name", "count"), [("other.ang", 8), ("a_ctdata.txt", 8), ("part.ang", 16)]
)
def test_a_doubtful_list_does_not_overrule_nikons_header(tmp_path, name, count):
    vendors.nikon(tmp_path, frames=COUNTS[:8])
    np.savetxt(tmp_path / name, STEPS[:count] / 2)
    with pytest.warns(UserWarning, match="may be another scan's"):
        assert np.allclose(tq.ct.read_scan(tmp_path).angles.rad2deg(), STEPS[:8])


@pytest.mark.parametrize(
    ("write", "name", "missing"),
    [
        (vendors.tescan, "scan_{:06}.tif", [0, 1]),
        (vendors.tescan, "scan_{:06}.tif", [37, 38, 39, 40]),
        (vendors.yxlon_table, "Projektionen/p{:04}.tif", [5, 6, 20, 40]),
    ],
)
def test_missing_views_do_not_move_the_others(tmp_path, write, name, missing):
    write(tmp_path)
    for number in missing:
        (tmp_path / name.format(number)).unlink()
    with pytest.warns(UserWarning, match="are missing"):
        angles = tq.ct.read_scan(tmp_path).angles.rad2deg()
    assert np.allclose(angles, np.delete(np.r_[STEPS, 360], missing))


@pytest.mark.parametrize("write", [vendors.yxlon, vendors.diondo])
def test_other_pictures_do_not_displace_the_raw_views(tmp_path, write):
    write(tmp_path)
    before, folder = tq.ct.read_scan(tmp_path), next(tmp_path.glob("Projection*"))
    vendors.save(folder, "slice{}.tif", np.zeros((45, 8, 8), "u2"))
    vendors.save(folder, "Dark_{}.raw", 0 * COUNTS[:2] + 9)
    scan = tq.ct.read_scan(tmp_path)
    assert np.array_equal(scan.projections, before.projections)
    assert write is vendors.diondo or (scan.dark == 9).all()


def test_a_key_may_spell_micrometres_with_mu(tmp_path):
    vendors.skyscan(tmp_path, frames=COUNTS[:4])
    log = tmp_path / "part_.log"
    log.write_text(log.read_text().replace("(um)", "(µm)"), encoding="cp1252")
    assert tq.ct.read_scan(tmp_path).bin_size == pytest.approx(0.8)
