"""A changing sample, as frames that are coupled in time."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from commands import refusal, run
from helpers import relative, slow

import torchqmm as tq
from scripts.gate.scanner import Scanner, body, section
from scripts.reproductions.series import drawn, scanned
from torchqmm.ct import series, series_survey

BINS, VIEWS, FRAMES = 48, 12, 6
QUICK = {"axis": 23.5, "rings": False, "materials": "off"}
FLAGS = "--axis=23.5", "--keep-rings", "--materials=off", "--frames", FRAMES
STILL = [body(0, 0, 20, 0.03 + 0j), body(8, 5, 3, 0.03 + 0j), body(4, -10, 2, -0.03 + 0j)]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def with_a_sudden_pore(frame):
    return np.array([*STILL, body(-8, 2, 5, -0.03 * (frame >= 3) + 0j)])


def write(objects=with_a_sudden_pore, views=VIEWS, **scanner):
    """Write interlaced turns, and return the true frames and the options that describe the fan."""
    turn, frames = 360 if "source" in scanner else 180, range(FRAMES)
    first = Scanner(np.zeros(1), BINS, 23.5, **{"photons": 3000, "flats": 400} | scanner)
    angles = (turn * (k + (np.arange(views) + k / FRAMES) / views) for k in frames)
    scan = scanned([replace(first, degrees=each) for each in angles], [*map(objects, frames)])
    scan.write(Path("scan.h5"))
    return torch.tensor(np.array([section(objects(k), BINS) for k in frames])).float(), scan.options


def test_frames_gain_from_each_other_and_a_sudden_change_stays_sudden():
    truth, _ = write()
    x, report = run("reconstruct", "scan.h5", *FLAGS, "--formats=npy,tif,zarr", "--uncertainty")
    assert x.shape == truth.shape == np.load("out/noise.npy").shape and not report["warnings"]
    alone = tq.ct.reconstruct("scan.h5", views=slice(3 * VIEWS, 4 * VIEWS), **QUICK).x
    assert relative(x[3], truth[3]) < 0.75 * relative(alone, truth[3])
    in_pore = x[:, (truth[0] - truth[-1]) > 0.029].mean(1) / 0.03
    assert in_pore[:3].min() > 0.95 and in_pore[3:].max() < 0.1
    with tifffile.TiffFile("out/result.tif") as file:
        assert file.series[0].axes == "TYX"
    axes = json.loads(Path("out/result.zarr/.zattrs").read_bytes())["multiscales"][0]["axes"]
    assert axes[0]["type"] == "time"
    again = tq.ct.reconstruct("scan.h5", frames=FRAMES, like="out", **QUICK)
    assert relative(again.x, x) < 2e-3 and "earlier result's" in " ".join(again.notes)


def test_windows_and_slabs_give_the_whole_series_also_after_a_failure(monkeypatch):
    write(rows=4)
    whole = tq.ct.reconstruct("scan.h5", frames=FRAMES, **QUICK)
    monkeypatch.setattr(series_survey, "_LONGEST", 5)
    solve, solved = series._Run._solved, []

    def failing(*arguments):
        solved.append(None)
        if len(solved) == 3:
            raise OSError("the disk is gone")
        return solve(*arguments)

    monkeypatch.setattr(series._Run, "_solved", failing)
    options = QUICK | {"frames": FRAMES, "like": whole, "slab": 2, "formats": ["npy"]}
    with pytest.raises(OSError, match="gone"):
        tq.ct.reconstruct("scan.h5", "out", **options)
    pieces = tq.ct.reconstruct("scan.h5", "out", resume=True, **options)
    assert len(solved) == 5 and relative(pieces.x, whole.x) < 0.03


@pytest.mark.parametrize("preset", [slow("edges"), "fbp"])
def test_a_cone_has_frames_too(preset):
    truth, fan = write(rows=4, source=200.0, views=24, photons=1e5)
    x = tq.ct.reconstruct("scan.h5", frames=FRAMES, preset=preset, **QUICK, **fan).x
    assert x.shape[0] == FRAMES and relative(x[:, 2], truth) < (0.6 if preset == "fbp" else 0.06)
    in_pore = x[:, 2, (truth[0] - truth[-1]) > 0.029].mean(1) / 0.03
    assert in_pore[:3].min() > 0.9 and in_pore[3:].max() < 0.15


def shrinking(frame):
    return np.array(STILL) * np.r_[[1 - 0.02 * frame] * 5, 1, 1, 1, 1]


@pytest.mark.parametrize("objects", [with_a_sudden_pore, shrinking])
def test_turns_of_a_sample_that_changed_get_a_warning(objects):
    write(objects, views=40, photons=3e4)
    with pytest.warns(UserWarning) as caught:
        tq.ct.reconstruct("scan.h5", preset="fbp", **QUICK)
    assert any("frames=6" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    "scanner",
    [{"photons": 200}, {"gain_error": 0.02, "tube": True}, {"source": 100.0, "photons": 1e6}],
)
def test_turns_of_a_still_sample_get_none(scanner):
    _, fan = write(lambda _: np.array(STILL), views=40, **scanner)
    assert not tq.ct.reconstruct("scan.h5", preset="fbp", **fan).warnings


def test_what_makes_no_series_is_refused(capsys):
    write()
    assert "72 views do not make 5" in refusal(capsys, "reconstruct", "scan.h5", "--frames=5")
    assert "drop one" in refusal(capsys, "reconstruct", "scan.h5", *FLAGS, "--preset=learnt")


@pytest.mark.parametrize("degrees", [np.tile(7.5 * np.arange(24), 6), np.linspace(0, 180, 25)])
def test_passes_that_repeat_or_close_keep_their_angles(degrees):
    Scanner(degrees, BINS, 23.5).scan(np.array(STILL)).write(Path("scan.h5"))
    assert not tq.ct.prepare(tq.ct.read_scan("scan.h5")).warnings


def test_golden_angles_are_not_told_to_make_a_frame_of_each_turn():
    runs = np.split(111.246 * np.arange(144), FRAMES)
    scanners = [Scanner(each, BINS, 23.5, flats=400) for each in runs]
    scanned(scanners, [*map(with_a_sudden_pore, range(FRAMES))]).write(Path("scan.h5"))
    with pytest.warns(UserWarning, match="equal runs of its 144 views") as caught:
        tq.ct.reconstruct("scan.h5", preset="fbp", **QUICK)
    assert len(caught) == 1


def test_frames_that_their_own_views_cannot_show_get_a_warning():
    write(lambda _: np.array(STILL))
    options = QUICK | {"preset": "fbp", "check": False}
    with pytest.warns(UserWarning, match="leave out 135°"):
        tq.ct.reconstruct("scan.h5", frames=3, views=slice(VIEWS), **options)
    with pytest.warns(UserWarning, match="no view in frame 2,"):
        tq.ct.reconstruct("scan.h5", frames=FRAMES, skip_views=[slice(24, 36)], **options)
    with pytest.raises(ValueError, match="quality"):
        tq.ct.reconstruct("scan.h5", frames=FRAMES, quality=True)


@pytest.mark.parametrize("shrinks", [False, True])
@pytest.mark.filterwarnings("ignore:the sample changed")
def test_passes_over_the_same_angles_are_told_apart_by_less(shrinks):
    scanners = [Scanner(np.arange(24) * 7.5, BINS, 23.5, gain_error=0.01)] * FRAMES
    scanned(scanners, [shrinking(k * shrinks) for k in range(FRAMES)]).write(Path("scan.h5"))
    warnings = tq.ct.prepare(tq.ct.read_scan("scan.h5")).warnings
    assert ["frames=6" in each for each in warnings] == [True] * shrinks


@pytest.mark.parametrize("true_step", [9.0, 3.0])
@pytest.mark.filterwarnings("ignore:the file's angles")
def test_several_turns_keep_their_angles_unless_they_are_one(true_step):
    dose = 1 + 0.03 * np.random.default_rng(0).standard_normal(120)
    _, (first, *_), (bodies, *_) = drawn(101)
    scanner = replace(first, degrees=np.arange(120) * true_step, gain_error=0.01, dose=dose)
    scanner.scan(bodies)._replace(degrees=np.arange(120) * 9.0).write(Path("scan.h5"))
    warnings = tq.ct.prepare(tq.ct.read_scan("scan.h5")).warnings
    assert ["over 360°" in each for each in warnings] == [True] * (true_step != 9)
