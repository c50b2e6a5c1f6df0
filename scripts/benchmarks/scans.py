"""Time `torchqmm reconstruct` from a raw file to the written result, beside the peers.

    python -m scripts.benchmarks.scans [NAME ...] [mbirtorch] [first]

A name is one of `SCANS`, with `-fbp` after it for that preset. The scans are simulated once, into
results/scans. `first` compiles every kernel anew.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np
import torch
import zarr

import torchqmm as tq
from scripts.benchmarks.measuring import seconds
from scripts.benchmarks.simulation import Simulated

FOLDER = Path("results/scans")
SCANS = {
    "1024": Simulated(1024, 16, 900),
    "tall": Simulated(1024, 128, 900),
    "2048": Simulated(2048, 16, 1500),
    "cone": Simulated(128, 128, 180, cone=True),
    "cone256": Simulated(256, 256, 360, cone=True),
    "cone512": Simulated(512, 512, 720, cone=True),
}
SMALL = {"small": Simulated(256, 8, 200), "small-cone": Simulated(64, 64, 60, cone=True)}


def arguments(name, scan):
    """The command's arguments, up to its output. The scan is simulated if it is not there yet."""
    if not (path := FOLDER / f"{name}.h5").exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        scan.write(path)
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in scan.distances.items()]
    return ["-m", "torchqmm", "reconstruct", path, *flags, "--quiet", "--output"]


def command(name, scan, *flags, output=None, **environment):
    """Run the command, and return its seconds and a summary."""
    output = FOLDER / (output or name)
    words = [sys.executable, *arguments(name, scan), output, *flags]
    start = time.perf_counter()
    process = subprocess.Popen([*words, "--overwrite"], env=os.environ | environment)
    _, status, usage = os.wait4(process.pid, 0)
    took = time.perf_counter() - start
    if status:
        raise SystemExit(f"the command failed on {name}")
    report = json.loads((output / "report.json").read_text())
    whole = output / "result.npy"
    psnr = scan.psnr(
        np.load(whole, "r") if whole.exists() else zarr.open(output / "result.zarr")["0"]
    )
    return took, (
        f"{took:.1f} s, {usage.ru_maxrss * 1024 / 1e9:.2f} GB, {report['status']} after "
        f"{report['iterations']} iterations, {psnr:.2f} dB"
    )


def forecast(name, scan, *flags):
    """What a dry run says of the time."""
    words = [sys.executable, *arguments(name, scan), FOLDER / "dry", *flags, "--dry-run"]
    return subprocess.check_output(words, text=True).splitlines()[-1]


@cache
def astra_fbp(scan):
    """The seconds that ASTRA takes for one slice, which do not depend on its values."""
    import astra

    views = astra.create_proj_geom("parallel", 1, scan.bins, scan.angles.numpy())
    projector = astra.create_projector("linear", views, astra.create_vol_geom(scan.bins, scan.bins))
    sinogram = np.ones((scan.views, scan.bins), "f4")
    return seconds(astra.OpTomo(projector).reconstruct, "FBP", sinogram, repeats=3)


def mbirtorch_run(name, scan):
    """Run mbirtorch, which gets our corrected data and weights, and the true geometry, for free."""
    import mbirtorch

    read = tq.ct.read_scan(FOLDER / f"{name}.h5", **scan.distances)
    prepared, size = tq.ct.prepare(read, exterior=False), scan.distances["bin_size"]
    distances = scan.distances["source_detector"], scan.distances["source_origin"]
    model = mbirtorch.ConeBeamModel(prepared.sinogram.shape, scan.angles.numpy(), *distances)
    model.set_params(delta_det_channel=size, delta_det_row=size, det_channel_offset=3.3 * size)
    model.auto_set_recon_geometry()
    model.set_params(verbose=0)
    for call in ("first call", "compiled", "at sharpness -2"):
        if "sharpness" in call:  # Its default leaves much noise in this object.
            model.set_params(sharpness=-2.0)
        start = time.perf_counter()
        volume = model.recon(prepared.sinogram, weights=prepared.weights)[0]
        took, volume = time.perf_counter() - start, torch.as_tensor(volume).movedim(2, 0)
        volume = volume[(len(volume) - scan.rows) // 2 :][: scan.rows]
        turns = (v.rot90(k, (1, 2)) for v in (volume, volume.mT) for k in range(4))
        print(f"  mbirtorch, {call}: {took:.0f} s, {max(map(scan.psnr, turns)):.2f} dB", flush=True)


def first_calls():
    with tempfile.TemporaryDirectory() as folder:
        for name, scan in SMALL.items():
            cold, warm = (command(name, scan, NUMBA_CACHE_DIR=f"{folder}/{name}")[0] for _ in "12")
            print(f"{name}: compiling adds {cold - warm:.0f} s", flush=True)


def main(names):
    for name, scan in SMALL.items():  # This fills the cache of kernels.
        command(name, scan)
    for name in names:
        if name == "first":
            first_calls()
            continue
        if name == "mbirtorch":
            arguments("cone", SCANS["cone"])
            mbirtorch_run("cone", SCANS["cone"])
            continue
        key, flags = name.removesuffix("-fbp"), ["--preset", "fbp"] * name.endswith("-fbp")
        expected = forecast(key, scan := SCANS[key], *flags)
        took, summary = command(key, scan, *flags)
        theirs = astra_fbp(SCANS["1024"] if scan.cone else scan)
        ratio = took / theirs / (1 if scan.cone else scan.rows)
        print(f"{name}: {summary}; {ratio:.3g} of ASTRA's {theirs:.1f} s a slice", flush=True)
        print(f"  the dry run said {expected}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or ["1024", "tall-fbp", "cone", "cone256", "mbirtorch"])
