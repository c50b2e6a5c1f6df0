"""Scans that do not fit the memory: what cutting them costs, and whether they survive kills.

    python -m scripts.benchmarks.large [capped] [tall] [huge] [kills] [alternatives]

Linux only. The scans are simulated once, into results/scans.
"""

import os
import random
import shutil
import subprocess
import sys
import time

import numpy as np
import psutil
import torch

import torchqmm as tq
from scripts.benchmarks.measuring import TWO_RANKS
from scripts.benchmarks.scans import FOLDER, arguments, command, forecast
from scripts.benchmarks.simulation import Simulated
from torchqmm.ct.corrected import Corrected
from torchqmm.ct.starts import estimate
from torchqmm.solvers.bounds import holding
from torchqmm.spans import as_slice, cut, widened
from torchqmm.tomography.windows import Windows


def worst_slice(image, reference):
    """The rms difference, over the peak."""
    pairs = zip(np.asarray(image), np.asarray(reference), strict=True)
    return max(np.sqrt(np.mean((a - b) ** 2)) for a, b in pairs) / float(reference.max())


def result(name):
    return np.load(FOLDER / name / "result.npy", "r")


def capped():
    scan = Simulated(320, 320, 360, cone=True)
    whole, summary = command("cone320", scan)
    print("in memory:", summary, flush=True)
    split, summary = command("cone320", scan, "--memory", "1.3GB", output="capped")
    print(f"under 1.3 GB: {summary}; {split / whole:.2f} times as long")
    print(f"the worst slice is off by {worst_slice(result('capped'), result('cone320')):.4%}")


def tall():
    for rows in (512, 5120):
        print(rows, "rows:", command(f"tall{rows}", Simulated(256, rows, 200))[1], flush=True)


def huge():
    scan, flags = Simulated(1024, 256, 360, cone=True), ("--memory", "12GB", "--formats", "zarr")
    print(forecast("cone1024", scan, *flags), flush=True)
    print(command("cone1024", scan, *flags)[1])


def kills(count=20):
    """Each start has one or two ranks. Every other time that it has two, only one is killed."""
    scan, chance = Simulated(160, 160, 180, cone=True), random.Random(0)
    command("cone160", scan)
    words = [*arguments("cone160", scan), FOLDER / "killed", "--memory", "1.1GB", "--resume"]
    killed, lost, offsets = 0, 0, []
    while killed < count:
        shutil.rmtree(FOLDER / "killed", ignore_errors=True)
        while not (FOLDER / "killed" / "report.json").exists():
            ranks, began = chance.choice([[], TWO_RANKS]), time.monotonic()
            environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
            process = psutil.Popen(
                [sys.executable, *ranks, *words], env=environment, stderr=subprocess.DEVNULL
            )
            patience = chance.uniform(4, 14) + 3 * bool(ranks) if killed < count else 1e9
            while process.poll() is None and time.monotonic() - began < patience:
                time.sleep(0.05)
            if process.poll() is None:
                members = process.children()
                one = len(members) == 2 and chance.random() < 0.5
                for victim in [chance.choice(members)] if one else [process, *members]:
                    victim.kill()
                killed, lost = killed + 1, lost + one
            elif process.returncode:
                raise SystemExit("a resumed run failed")
            process.wait()
        offsets.append(worst_slice(result("killed"), result("cone160")))
    print(f"{killed} kills, {lost} of them of one rank, in {len(offsets)} runs")
    print(f"against the run in memory, the worst slice is off by {max(offsets):.4%}")


def alternatives(slabs=4):
    """Other ways to cut a cone, done in memory. Work is counted in voxels projected."""
    scan = Simulated(128, 128, 180, cone=True)
    given = tq.ct.prepare(tq.ct.read_scan(arguments("cone", scan)[3], **scan.distances))
    A, y, w, windows = given.operator, given.sinogram, given.weights, Windows(given.operator)
    strength = tq.ct.choose_strength(A, y, w)
    start = estimate(Corrected.of(given), "hann").clamp(min=0)
    whole = tq.ct.reconstruct(given, chosen=strength)
    every = range(len(start))

    def show(name, x, work):
        loss = scan.psnr(whole.x) - scan.psnr(x)
        work, off = work / (whole.iterations + 2), worst_slice(x, whole.x)
        print(f"| {name} | {work:.2f} | {loss:.2f} dB | {off:.2%} |")

    def solved(slices, lines, data, x0, bounds, iterations):
        f = strength.objective(windows.window(slices, lines), data, w[:, as_slice(lines)])
        x = tq.solve(f, x0, bounds=bounds, max_iter=iterations).x
        return x, (iterations + 2) * len(slices) / len(every)

    print("| way | work, over the unsplit run's | PSNR lost | worst slice |\n|---|---|---|---|")
    x, work = start.clone(), 0
    for own in cut(every, len(every) / slabs):
        wide = windows.slices_of(lines := windows.lines_of(own))
        part, cost = solved(
            wide, lines, y[:, as_slice(lines)], start[as_slice(wide)], (0, None), whole.iterations
        )
        x[as_slice(own)], work = part[as_slice(own, wide.start)], work + cost
    show("overlapping slabs", x, work)
    for inner in (3, 6):
        x, residual, work, size = start.clone(), y - A(start), 0.5, len(every) // slabs
        for sweep in range(1, 7):  # Every other sweep is shifted by half a slab.
            for first in range(-size // 2 * (sweep % 2 == 0), len(every), size):
                own = every[max(0, first) : first + size]
                wide = widened(own, 1, len(every))
                lines, x0 = windows.lines_of(wide), x[as_slice(wide)].clone()
                block, held = (
                    windows.window(wide, lines),
                    torch.tensor([k not in own for k in wide]),
                )
                lower, upper = holding(x0, held[:, None, None].expand_as(x0))
                data = residual[:, as_slice(lines)] + block(x0)
                part, cost = solved(wide, lines, data, x0, (lower.clamp(min=0), upper), inner)
                x[as_slice(wide)], work = part, work + cost
                residual[:, as_slice(lines)] = data - block(part)
            show(f"block MM, {sweep} sweeps of {inner} iterations", x, work)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["capped", "tall", "alternatives"]:
        {each.__name__: each for each in (capped, tall, huge, kills, alternatives)}[name]()
