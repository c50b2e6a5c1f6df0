"""Graph layout beside s_gd2 and Graphviz's neato, and MDS beside scikit-learn.

    python -m scripts.benchmarks.embedding [graphs] [points] [all_pairs] [pivots]

Times include shortest paths, but not reading the file or compiling. Run the last two in processes
of their own, since they report the peak memory.
"""

import shutil
import subprocess
import sys
import time
from functools import partial

import numpy as np
import scipy.sparse
import scipy.spatial
import torch

import torchqmm as tq
from scripts.benchmarks import problems
from scripts.benchmarks.measuring import peak
from torchqmm.embedding.graphs import edge_lengths
from torchqmm.io.graphs.formats import read_graph

GRAPHS = [
    "unix.dot",
    "got-edges.csv",
    "1138_bus.mtx",
    "dwt_1242.mtx",
    "uk.graph",
    "airfoil1_dual.mtx",
]
NEATO_SECONDS = 60


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def neato(upper, seed):
    nodes = "".join(f"{node};" for node in range(upper.shape[0]))
    edges = "".join(
        f"{u}--{v}[len={d}];" for u, v, d in zip(*upper.coords, upper.data, strict=True)
    )
    command, text = ["neato", "-Tplain", f"-Gstart={seed + 1}"], f"graph{{{nodes}{edges}}}"
    done = subprocess.run(
        command, input=text, capture_output=True, text=True, timeout=NEATO_SECONDS, check=True
    )
    return np.array(
        [line.split()[2:4] for line in done.stdout.splitlines() if line.startswith("node")], float
    )


def graphs():
    import s_gd2

    def sgd(upper, seed):
        return s_gd2.layout(*np.int32(upper.coords), upper.data, random_seed=seed + 1)

    tq.embedding.layout(torch.tensor([[0, 1], [1, 2], [2, 3], [3, 0]]), "neighborhood")
    print("| graph | solver | median stress | best | median seconds |")
    for name in GRAPHS:
        ends = read_graph(problems.data(f"graphs/{name}")).ends
        upper = scipy.sparse.triu(edge_lengths(ends, "neighborhood", None), format="coo")
        distances = tq.embedding.graph_distances(ends, "neighborhood")
        solvers = {
            "torchqmm": lambda seed, ends=ends: (
                tq.embedding.layout(ends, "neighborhood", seed=seed).x
            ),
            "s_gd2": partial(sgd, upper),
            **({"neato": partial(neato, upper)} if shutil.which("neato") else {}),
        }
        for label, solver in solvers.items():
            try:
                layouts, seconds = zip(*(timed(solver, seed) for seed in range(5)), strict=True)
            except subprocess.TimeoutExpired:
                print(f"| {name} | {label} | not in {NEATO_SECONDS} s |")
                continue
            values = [tq.embedding.stress(x, distances, "relative", rescale=True) for x in layouts]
            cells = f"{np.median(values):.2f} | {min(values):.2f} | {np.median(seconds):.4f}"
            print(f"| {name} | {label} | {cells} |", flush=True)


def points():
    from sklearn.datasets import make_blobs, make_swiss_roll
    from sklearn.manifold import smacof

    sets = {
        "Swiss roll": make_swiss_roll(2000, random_state=0)[0],
        "blobs": make_blobs(2000, 20, centers=8, random_state=0)[0],
    }
    tq.embedding.mds(points=sets["blobs"][:50])
    solvers = {
        "torchqmm": lambda D, seed: tq.embedding.mds(D, seed=seed).x,
        "smacof": lambda D, seed: smacof(D, random_state=seed)[0],
    }
    for name, data in sets.items():
        D = scipy.spatial.distance_matrix(data, data)
        for label, solver in solvers.items():
            found, seconds = zip(*(timed(solver, D, seed) for seed in range(5)), strict=True)
            value = np.median([tq.embedding.stress(x, D) for x in found])
            print(f"| {name} | {label} | {value:.7g} | {np.median(seconds):.2f} |", flush=True)


def mesh(size):
    """The Delaunay triangulation of random points in a ring."""
    radii, angles = np.random.default_rng(0).random((2, size))
    places = np.sqrt(0.2 + radii)[:, None] * np.stack(
        [np.cos(angles * 2 * np.pi), np.sin(angles * 2 * np.pi)], 1
    )
    corners = scipy.spatial.Delaunay(places).simplices
    ends = np.concatenate([corners[:, :2], corners[:, 1:], corners[:, ::2]])
    return ends[np.linalg.norm(places[ends[:, 0]] - places[ends[:, 1]], axis=1) < 8 / np.sqrt(size)]


def large(size):
    result, seconds = timed(tq.embedding.layout, mesh(size))
    print(f"{size} nodes, {result.pivots} pivots: {result}, {seconds:.1f} s, {peak()}")
    return result


def all_pairs():
    exact, ends = large(13_000), mesh(13_000)
    sparse, distances = tq.embedding.layout(ends, pivots=200), tq.embedding.graph_distances(ends)
    values = [
        tq.embedding.stress(r.x, distances, "relative", rescale=True) for r in (exact, sparse)
    ]
    print(f"with 200 pivots its full stress is {values[1] / values[0] - 1:.1%} higher")


def pivots():
    large(100_000)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["graphs", "points"]:
        globals()[part]()
