"""Stray frames, misleading names, and files that leave something unsaid."""

import h5py
import mrcfile
import numpy as np
import pytest
from PIL import Image

import torchqmm as tq
from torchqmm.cli.ct_config import OPTIONS, CTConfig


def shadows(degrees, bins=48, off=6.0):
    """The transmission of a rod that lies so far off the axis, `(views, 2, bins)`."""
    u = np.arange(bins) - (bins - 1) / 2 - off * np.cos(np.radians(degrees))[:, None, None]
    return np.exp(-0.06 * np.sqrt((14**2 - u**2).clip(0))).repeat(2, 1)


PASSED = shadows(np.arange(0, 180, 6))
BYTES = (230 * PASSED).round().astype(np.uint8)


def exchange(folder, views, flats, darks, **options):
    with h5py.File(folder / "scan.h5", "w") as file:
        file["exchange/data"], file["exchange/data_white"] = views, flats
        file["exchange/data_dark"] = darks
    return tq.ct.read_scan(folder / "scan.h5", **options)


def fields(count):
    random, ones = np.random.default_rng(0), np.ones((count, 2, 48))
    return [random.poisson(1e4 * share + 200) for share in (PASSED, ones, 0 * ones)]


@pytest.mark.parametrize("count", [2, 3, 12])
@pytest.mark.parametrize("stray", ["lit dark", "faintly lit dark", "blank flat", "sample in flat"])
def test_a_stray_field_is_left_out(tmp_path, count, stray):
    views, flats, darks = fields(count)
    name, own = ("darks", darks) if "dark" in stray else ("flats", flats)
    rest = own[1:].mean(0)
    strays = {"lit dark": flats[0], "blank flat": darks[0], "sample in flat": views[0]}
    own[0] = strays.get(stray, darks[0] + 400)
    with pytest.warns(UserWarning, match=f"1 of the {count} {name}"):
        scan = exchange(tmp_path, views, flats, darks)
    np.testing.assert_allclose(getattr(scan, name[:-1]), rest, rtol=1e-5)


@pytest.mark.parametrize("name", ["dark", "flat"])
def test_a_lone_field_that_is_the_other_kind_is_not_used(tmp_path, name):
    views, flats, darks = fields(1)
    both = flats if name == "dark" else darks
    with pytest.warns(UserWarning, match=f"1 of the 1 {name}s"):
        assert getattr(exchange(tmp_path, views, both, both + 1), name) is None


def test_flats_of_a_fading_beam_are_all_kept(tmp_path):
    views, flats, darks = fields(4)
    flats = flats * np.linspace(1, 0.8, 4)[:, None, None]
    np.testing.assert_allclose(exchange(tmp_path, views, flats, darks).flat, flats.mean(0), 1e-5)


def test_binning_does_not_hide_a_mark(tmp_path):
    views, flats, darks = fields(2)
    views[..., 21] = 65535
    binned = exchange(tmp_path, views, flats, darks, binning=2).projections
    assert ((binned == 65535) == (np.arange(24) == 10)).all()


def save(folder, name, frames, suffix):
    for number, frame in enumerate(frames):
        Image.fromarray(frame).save(folder / f"{name}_{number:03}.{suffix}")


@pytest.mark.parametrize(
    ("views", "flats", "suffix"),
    [
        ("Rod_WhiteBeam_Tomo", "Rod_WhiteBeam_Flat", "png"),
        ("dark_chocolate", "white", "png"),
        ("flatfish", "flatfish_ob", "png"),
        ("view", "flat", "bmp"),
    ],
)
def test_the_views_are_known_whatever_the_sample_is_called(tmp_path, views, flats, suffix):
    save(tmp_path, views, BYTES, suffix)
    save(tmp_path, flats, np.full((2, 2, 48), 230, np.uint8), suffix)
    scan = tq.ct.read_scan(tmp_path)
    assert np.array_equal(scan.projections, BYTES) and (scan.flat == 230).all()
    assert scan.dark is None


def test_exported_slices_are_no_second_series_and_an_unread_type_is_named(tmp_path):
    save(tmp_path, "view", BYTES, "gif")
    with pytest.raises(ValueError, match=r"30 numbered files are \.gif"):
        tq.ct.read_scan(tmp_path)
    save(tmp_path, "view", BYTES, "png")
    save(tmp_path, "slice", 0 * BYTES, "bmp")
    assert np.array_equal(tq.ct.read_scan(tmp_path).projections, BYTES)


@pytest.mark.parametrize("stamped", [True, False])
@pytest.mark.parametrize("signed", [True, False])
def test_the_bytes_of_an_mrc_file(tmp_path, stamped, signed):
    path, stored = tmp_path / "series.mrc", BYTES.astype(int) - 128 * signed
    mrcfile.write(path, stored.astype(np.int8))
    with path.open("r+b") as file:
        file.seek(152)
        file.write(np.array([1146047817 * stamped, signed], "<i4").tobytes())
    assert np.array_equal(tq.ct.read_scan(path).projections, BYTES)


@pytest.mark.parametrize("angles", ["0:180:6", "0:174:6"])
def test_a_range_with_a_step_tells_which_axis_has_the_views(tmp_path, angles):
    lines = np.arange(30.0)[:, None] + np.zeros(48)  # Its sums point to the other order.
    np.save(tmp_path / "lines.npy", lines.T)
    scan = tq.ct.read_scan(tmp_path / "lines.npy", angles=angles)
    assert np.array_equal(scan.projections[:, 0], lines)


def test_neither_noise_nor_a_round_object_passes_for_a_repeated_view(tmp_path):
    def last_angle(views, span):
        np.save(tmp_path / "lines.npy", views[:, 0])
        scan = tq.ct.read_scan(tmp_path / "lines.npy", angles=f"0:{span}", order="views-bins")
        return round(float(scan.angles[-1].rad2deg()))

    random, centred = np.random.default_rng(0), shadows(np.zeros(15), off=0)
    assert {last_angle(random.poisson(300 * centred), 360) for _ in range(60)} == {336}
    assert last_angle(random.poisson(1e4 * shadows(np.arange(90, 270, 12))), 180) == 168
    assert last_angle(random.poisson(1e4 * shadows(np.linspace(90, 450, 15))), 360) == 360


@pytest.mark.parametrize("written", ["3, 40:50", [3, "40:50"]])
def test_a_config_lists_the_views_to_skip(written):
    given = CTConfig(scan={"skip_views": written, "bins": "8:"}).arguments(OPTIONS)
    assert given["skip_views"] == (slice(3, 4), slice(40, 50)) and given["bins"] == slice(8, None)
