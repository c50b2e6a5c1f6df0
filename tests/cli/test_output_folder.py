"""No run harms a file: not its input, not someone's own, and not another run's."""

import errno
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import psutil
import pytest
import tifffile
from commands import refusal, run
from helpers import slow
from PIL import Image
from scans import AXIS, recorded, write_scan

import torchqmm as tq
from torchqmm.cli.main import main
from torchqmm.io.reports import lock
from torchqmm.io.reports.folder import OutputFolder
from torchqmm.io.reports.signatures import unrecorded_outputs
from torchqmm.io.scans.file import checksum

SCAN = ["reconstruct", "scan.h5", "--axis", AXIS, "--keep-rings", "--quiet"]
COMMANDS = {
    "reconstruct": (SCAN, "result.h5"),
    "demo": (["demo"], "report.html"),
    "denoise": (["denoise", "picture.png"], "result.png"),
    "layout": (["layout", "graph.csv"], "layout.svg"),
    "learn": (["learn", "picture.png"], "transform.png"),
    "prior": (["learn", "picture.png", "--prior"], "prior.npz"),
}
RELEASES = Path(__file__).parents[1] / "compatibility"
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs links, flock or ulimit")


@pytest.fixture(autouse=True)
def _inputs(_in_a_scratch_folder):
    write_scan(rows=1)
    noise = np.random.default_rng(0).integers(90, 110, (24, 24), np.uint8)
    Image.fromarray(noise).save("picture.png")
    Path("graph.csv").write_text("a,b\nb,c\nc,a\nc,d\n")


def contents(folder="out"):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


def put(name, content=b"mine"):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_bytes(content)


def refused_untouched(capsys, *arguments):
    before, line = contents(), refusal(capsys, *arguments)
    assert contents() == before
    return line


@pytest.mark.parametrize("command", COMMANDS)
def test_someones_file_or_folder_is_not_replaced_by_any_command(command, capsys):
    words, name = COMMANDS[command]
    for path in (f"out/{name}", f"out/{name}/inside"):
        put(path)
        assert "did not write" in refused_untouched(capsys, *words, "--overwrite")
        shutil.rmtree("out")


@pytest.mark.parametrize("name", ["checkpoint", "checkpoint/plan.json", "checkpoint/passes/a.json"])
def test_someones_checkpoints_are_not_taken_for_ours(name, capsys):
    put(f"out/{name}")
    assert "not written by torchqmm" in refused_untouched(capsys, *SCAN, "--overwrite")


def test_overwrite_deletes_only_our_unwanted_formats_even_in_a_copied_folder(capsys):
    theirs = ["result.zarr/0", "checkpoint/run-mine.npz", "notes.txt"]
    for name in theirs:
        put(f"first/{name}")
    run(*SCAN, output="first")
    shutil.copytree("first", "out", copy_function=shutil.copy)
    put("out/result.h5", Path("out/result.h5").read_bytes()[:-1] + b"!")
    assert "result.h5, which" in refused_untouched(capsys, *SCAN, "--overwrite")
    run(*SCAN, "--overwrite", "--formats", "npy")
    assert not Path("out/result.tif").exists() and Path("out/result.h5").exists()
    assert all(Path("out", name).read_bytes() == b"mine" for name in theirs)


@posix
def test_our_own_result_is_safe_when_it_is_the_input(capsys):
    run("denoise", "picture.png")
    os.symlink("out/result.png", "soft.png")
    os.link("out/result.png", "hard.png")
    for words in (
        ["denoise", "out/result.png"],
        ["denoise", "soft.png"],
        ["denoise", "hard.png"],
        ["inpaint", "picture.png", "--mask", "out/../out/result.png"],
        ["reconstruct", "out", "--angles", "0:180"],
    ):
        assert "an input" in refused_untouched(capsys, *words, "--overwrite")
    with pytest.raises(FileExistsError, match="an input"):
        tq.ct.reconstruct(tq.ct.ScanFile("out/result.npy", angles="0:180"), "out", overwrite=True)


@pytest.mark.parametrize("inner", ["", "flat-corrected"])
def test_an_output_in_the_scans_folder_is_not_taken_for_a_part_of_the_scan(inner):
    os.mkdir("scan")
    counts, flats, _, _ = recorded(rows=1)
    for name, frames in {"view": counts, "flat": flats}.items() if inner else ():
        for number, frame in enumerate(frames):
            tifffile.imwrite(f"scan/{name}-{number}.tif", frame)
    if not inner:
        shutil.copy("scan.h5", "scan")
    words = ["reconstruct", "scan", *SCAN[2:], "--angles", "0:180", "--no-check", "--preset", "fbp"]
    first, second = (run(*words, "--overwrite", output=f"scan/{inner}")[0] for _ in range(2))
    assert np.array_equal(first, second)


def test_a_config_that_is_run_from_its_folder_stays():
    run("layout", "graph.csv")
    put("out/config.toml", edited := Path("out/config.toml").read_bytes() + b"# A remark.\n")
    run("run", "out/config.toml", "--overwrite", "--set", "seed=3")
    assert Path("out/config.toml").read_bytes() == edited
    assert "seed = 3" in Path("out/config-used.toml").read_text()


@posix
def test_a_temporary_name_is_not_written_through(capsys):
    put("theirs")
    os.mkdir("out")
    os.link("theirs", "out/.partial-positions.csv")
    shutil.copy("graph.csv", "out/.partial-layout.svg")
    assert "an input" in refused_untouched(capsys, "layout", "out/.partial-layout.svg")
    run("layout", "graph.csv")
    assert Path("theirs").read_bytes() == b"mine"


def test_a_file_that_appears_during_the_run_stays_and_so_does_the_result():
    with pytest.warns(UserWarning, match="result-1.tif"):
        result = tq.ct.reconstruct("scan.h5", "out", callback=lambda _: put("out/result.tif"))
    assert Path("out/result.tif").read_bytes() == b"mine"
    assert np.array_equal(tifffile.imread("out/result-1.tif"), result.x.squeeze())


def test_what_a_killed_run_was_writing_is_still_ours():
    program = (
        "import os, pathlib, numpy; from torchqmm.io.reports.folder import OutputFolder\n"
        "with (out := OutputFolder(pathlib.Path('out'))).held():\n"
        "    out.write({'result.npy': lambda path: numpy.save(path, [1]), 'result.h5': "
        "lambda path: os._exit(9)})"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 9
    put("out/result.h5")
    with (out := OutputFolder(Path("out"))).held():
        assert out.check(["result.npy"]) == ["result.npy"]
        with pytest.raises(FileExistsError, match="did not write"):
            out.check(["result.h5"])


@pytest.mark.figures
@pytest.mark.parametrize("command", ["reconstruct", "denoise", "layout", "learn"])
def test_without_a_record_our_files_are_known_by_their_content(command):
    assert main([*map(str, COMMANDS[command][0]), "--output", "out"]) == 0
    Path("out/.torchqmm.json").unlink()
    written = {*os.listdir("out")}
    put("out/result.zarr/.zattrs")
    Image.open("picture.png").save("out/preview-first.png")
    assert {*unrecorded_outputs(Path("out"))} == written


@pytest.mark.parametrize("release", ["ce1cd30", "744b82a"])
def test_a_releases_folder_is_overwritten_but_not_without_its_report(release, capsys):
    os.mkdir("out")
    for name in ("result.h5", "config.toml"):
        shutil.copy(RELEASES / release / name, "out")
    assert "did not write" in refused_untouched(capsys, *SCAN, "--overwrite")
    shutil.copy(RELEASES / release / "report.json", "out")
    assert "already holds a result" in refused_untouched(capsys, *SCAN)
    volume = run(*SCAN, "--overwrite")[0]
    with h5py.File("out/result.h5") as file:
        assert np.array_equal(file["exchange/data"], volume)


def test_a_record_of_format_1_is_read_and_a_newer_one_asks_for_an_upgrade(capsys):
    put("out/layout.svg", b"<svg/>")
    record = (RELEASES / "formats" / "record-1.json").read_bytes()
    put("out/.torchqmm.json", json.dumps(json.loads(record) | {"format_version": 2}).encode())
    assert "upgrade" in refused_untouched(capsys, "layout", "graph.csv", "--overwrite")
    put("out/.torchqmm.json", record)
    run("layout", "graph.csv", "--overwrite")
    assert Path("out/layout.svg").stat().st_size > 100


@pytest.fixture(params=["flock", "marker"])
def mechanism(request, monkeypatch):
    """The code that gives another process the same kind of lock."""
    if request.param == "flock" or sys.platform == "win32":
        return ""

    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", unsupported)
    return "import fcntl\ndef no(*_): raise OSError(errno.ENOLCK, '')\nfcntl.flock = no\n"


def test_the_lock_lasts_as_long_as_any_rank_and_no_longer(mechanism, capsys):
    os.mkdir("out")
    program = (
        f"import errno, pathlib; from torchqmm.io.reports.lock import locked\n{mechanism}"
        "with locked(pathlib.Path('out'), joining=True): print(flush=True); input()"
    )
    with lock.locked(Path("out")):
        assert "in use" in refusal(capsys, "learn", "picture.png")
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        rank = subprocess.Popen([sys.executable, "-c", program], **pipes)
        rank.stdout.readline()
    with rank:
        assert "in use" in refused_untouched(capsys, "layout", "graph.csv", "--overwrite")
        rank.kill()
    with lock.locked(Path("out")):
        pass
    assert not os.listdir("out")


@pytest.mark.parametrize("mechanism", ["marker"], indirect=True)
def test_the_marker_of_another_machine_expires(mechanism):
    put(marker := "out/.torchqmm-lock 1 1 another machine")
    with pytest.raises(BlockingIOError, match="in use"), lock.locked(Path("out")):
        pass
    os.utime(marker, (0, 0))
    with lock.locked(Path("out")):
        assert not Path(marker).exists()


@pytest.mark.parametrize("rows", [slow(12), 28])
def test_resume_notices_one_count_outside_the_sample_but_not_a_copy(rows, capsys):
    write_scan(rows)
    cone = ["--bin-size", 1, "--source-origin", 400, "--source-detector", 500, "--no-check"]
    options = [*SCAN[2:], *cone, "--no-align", "--region", "0:8,28:36,28:36"]
    options += ["--set", "solver.max_iter=1"]
    run("reconstruct", "scan.h5", *options)
    shutil.copy("scan.h5", "copy.h5")
    with h5py.File("scan.h5", "a") as file:
        file["exchange/data"][7, 0, 30] += 1
    assert "different problem" in refusal(capsys, "reconstruct", "scan.h5", *options, "--resume")
    assert run("reconstruct", "copy.h5", *options, "--resume")[1]["iterations"] == 1


def test_the_checksum_follows_links_and_fields_that_are_kept_apart():
    counts, flats, _, _ = recorded(rows=20)
    with h5py.File("master.h5", "w") as file:
        file["exchange/data"] = h5py.ExternalLink("frames.h5", "data")
    found = set()
    for changed in (np.zeros(1), counts, flats):
        changed.flat[-1] += 1
        with h5py.File("frames.h5", "w") as file:
            file.create_dataset("data", data=counts, chunks=(1, 20, 64), compression="gzip")
        os.makedirs("flats", exist_ok=True)
        for number, flat in enumerate(flats):
            tifffile.imwrite(f"flats/{number}.tif", flat)
        found.add(checksum(tq.ct.ScanFile("master.h5", flats="flats"), range(20)))
    assert len(found) == 3


@pytest.mark.parametrize("command", COMMANDS)
def test_a_full_disk_or_a_file_in_the_way_is_found_before_solving(command, capsys, monkeypatch):
    put("out")
    assert "out is no folder" in refusal(capsys, *COMMANDS[command][0])
    os.unlink("out")
    monkeypatch.setattr(OutputFolder, "free_bytes", lambda self: 1000)
    assert "free some" in refusal(capsys, *COMMANDS[command][0]) and not Path("out").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="sets Linux's limit on the size of files")
def test_a_limit_on_the_size_of_files_is_found_before_solving(capsys):
    process = psutil.Process()
    limits = process.rlimit(psutil.RLIMIT_FSIZE)
    process.rlimit(psutil.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        lines = [refusal(capsys, *words) for words in (SCAN, ["denoise", "picture.png"])]
    finally:
        process.rlimit(psutil.RLIMIT_FSIZE, limits)
    assert all("ulimit" in line for line in lines)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems allow only text in names")
def test_odd_names_and_units_are_written():
    os.rename("scan.h5", name := os.fsdecode(b"gr\xf6\xdfe.h5"))
    words = ["reconstruct", name, *SCAN[2:], "--unit", "Å", "--formats", "npy,tif,h5,zarr"]
    run(*words, output=os.fsdecode(b"\xe4"))
    with tifffile.TiffFile(os.fsdecode(b"\xe4/result.tif")) as file:
        assert file.imagej_metadata["unit"] == "\\u00C5"


@pytest.mark.parametrize("size", [1e-12, 1e12])
def test_a_pixel_size_that_a_tiff_cannot_hold_is_left_out(size):
    with pytest.warns(UserWarning, match="pixel size"):
        tq.ct.write_volume("x.tif", np.eye(3), size, "m")
    assert np.array_equal(tifffile.imread("x.tif"), np.eye(3))
