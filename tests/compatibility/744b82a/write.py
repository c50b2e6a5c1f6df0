"""How 744b82a wrote this folder. It reaches into that release, so it runs on no other."""

import contextlib
import math
import os
import shutil
import tempfile
from pathlib import Path
from unittest.mock import patch

import h5py
import numpy as np
import torch
from compatibility import stored
from helpers import chords, random_prior, turn

import torchqmm as tq
from torchqmm.cli.main import main
from torchqmm.ct import blocks
from torchqmm.solvers.checkpoint import Checkpoints
from torchqmm.solvers.streamed.passes import Passes

HERE = Path(__file__).parent.absolute()


class Killed(BaseException):
    pass


def write_library_files():
    for name, (dtype, options) in stored.RUNS.items():
        tq.solve(stored.objective(dtype), max_iter=8, checkpoint=HERE / f"{name}.npz", **options)
    f = stored.objective(torch.float32)
    tq.solve(f, max_iter=14, checkpoint=HERE / "full-memory.npz")
    with patch("torchqmm.solvers.solve.is_short", return_value=True):
        tq.solve(f, max_iter=8, bounds=(0, None), checkpoint=HERE / "low-memory.npz")
    optimizer = tq.QMMOptimizer([torch.zeros(8, 8)], f, memory=1)
    for _ in range(3):
        optimizer.step()
    torch.save(optimizer.state_dict(), HERE / "optimizer.pt")
    torch.save(stored.layer(0.25).state_dict(), HERE / "layer.pt")
    tq.restoration.save_transform(HERE / "transform.npz", torch.arange(16.0).view(4, 4) / 16)
    random_prior(4).save(HERE / "prior.npz")
    for name, limit in (("finished-tile", None), ("unfinished-tile", 2)):
        tq.restoration.denoise(
            stored.picture(), prior="learnt", max_iter=limit, checkpoint=HERE / name
        )


def write_stack():
    stored.write_scan("scan.h5")
    shutil.copy("scan.h5", HERE)
    main([*stored.SLABS, "--formats", "npy,tif,h5,zarr", "--output", "whole"])
    for name in ("result.h5", "result.tif", "report.json"):
        shutil.copy(f"whole/{name}", HERE)
    shutil.make_archive(HERE / "result.zarr", "zip", "whole/result.zarr")
    config = Path("whole/config.toml").read_text()
    (HERE / "config.toml").write_text(config.replace(f"{Path.cwd()}{os.sep}", ""))
    for name, command, file in [
        ("unfinished", stored.ONE_BLOCK, "run.npz"),
        ("slabs", stored.SLABS, "run-8.npz"),
    ]:
        with killed_after_saving(file):
            main([*command, "--output", name])
        shutil.make_archive(HERE / name, "zip", f"{name}/checkpoint")


@contextlib.contextmanager
def killed_after_saving(name):
    """The run in memory whose checkpoint has that name dies after its second iteration."""

    def poll(self):
        if self._path.name == name and self._driver.monitor.iteration == 2:
            self.save()
            raise Killed

    with patch.object(Checkpoints, "poll", poll), contextlib.suppress(Killed):
        yield


@contextlib.contextmanager
def killed_in_pass(name, block):
    """The run on disk dies with that block written but not marked as done; or, for `None`,
    before the first pass whose name begins so."""
    keep, seen = Passes._keep, []

    def keep_or_die(self, own, span, *arguments):
        if block is None and own.startswith(name):
            raise Killed
        keep(self, own, span, *arguments)
        seen.append(own)
        if own == name and seen.count(name) > block:
            self._file(own, span, "json").unlink()
            raise Killed

    with patch.object(Passes, "_keep", keep_or_die), contextlib.suppress(Killed):
        yield


@contextlib.contextmanager
def on_disk():
    """No cone fits the memory, and each pass has blocks of at most four slices or rows."""
    run = Passes.run

    def in_blocks(self, name, axis, most, *arguments):
        return run(self, name, axis, min(most, 4), *arguments)

    with patch.object(blocks, "_CODE", math.inf), patch.object(Passes, "run", in_blocks):
        yield


def write_scan(rows=6, photons=5000, radius=4.5):
    """Counts behind a rod with a bead, from exact chords. A radius over 6 overfills the field."""
    geometry = tq.ConeBeam(turn(14), (rows, 12), 1.5, 48, 72)
    rays = geometry._parts()[:, None, None, 0], geometry._rays()
    shapes = [((0, 0, 0), (radius, 0.9 * radius, 30)), ((1, 1, rows / 2 - 2), (2, 2, 2))]
    integrals = 0.1 * sum(chords(*rays, *shape) for shape in shapes).numpy()
    with h5py.File("cone.h5", "w") as file:
        counts = np.random.default_rng(0).poisson(photons * np.exp(-integrals))
        file["exchange/data"] = counts.astype("u2")
        file["exchange/data_white"] = np.full((1, rows, 12), photons, "u2")
        file["exchange/theta"] = turn(14, 360).numpy()


def write_cone(name, command, home, death, **scan):
    """The scan, the folder `out` of a killed run, and what this release went on to make of it."""
    (folder := Path(name)).mkdir()
    with contextlib.chdir(folder):
        write_scan(**scan)
        with home(), death:
            main([*command, "--output", "out"])
        assert not Path("out/report.json").exists()
        Path("out/preview.png").unlink(missing_ok=True)
        shutil.copytree("out", "later")
        for kept, limit in (("stopped", ["--set", "solver.max_iter=2"]), ("finished", [])):
            with home():
                assert main([*command, *limit, "--output", "later", "--resume"]) == 0
            np.save(f"{kept}.npy", np.load("later/result.npy"))
        shutil.rmtree("later")
    shutil.make_archive(HERE / name, "zip", folder)


os.chdir(tempfile.mkdtemp())
write_library_files()
write_stack()
write_cone("cone-in-memory", stored.CONE, contextlib.nullcontext, killed_after_saving("run.npz"))
for name, command, place, scan in [
    ("cone-between-iterations", stored.CONE, ("step-3-", None), {"radius": 7}),
    ("cone-within-a-pass", stored.CONE, ("step-3-gradient", 1), {}),
    ("cone-within-its-correction", stored.CONE, ("corrected", 1), {}),
    ("cone-region", stored.REGION, ("step-3-direction", 0), {"rows": 20}),
    ("cone-of-few-photons", stored.CONE, ("step-3-direction", 0), {"photons": 40}),
]:
    write_cone(name, command, on_disk, killed_in_pass(*place), **scan)
