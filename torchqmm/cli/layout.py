"""The task `layout`: a graph's file in, a drawing out."""

from functools import partial
from typing import Literal

import torch
from pydantic import Field

from .. import embedding
from ..embedding.graphs import Lengths
from ..embedding.solving import TOLERANCE
from ..io.files import reading
from ..io.graphs.formats import Format, read_graph, write_positions
from ..io.reports.drawings import save_drawing
from ..io.reports.job import Job, Outcome
from .config import Config, Count, File

# Roughly what a coordinate of a node takes in the tables, and what an edge takes in the drawing.
_NODE_BYTES, _EDGE_BYTES = 32, 56


class LayoutConfig(Config):
    task: Literal["layout"]
    input: File
    format: Format = "auto"
    header: bool | None = None
    encoding: str | None = None
    edge_lengths: Lengths | None = None
    dimensions: Count = 2
    pivots: Count | None = None
    paper: bool = False
    seed: int = Field(default=0, ge=0)


def run(config: LayoutConfig, job: Job) -> Outcome:
    if (config.solver.lower, config.solver.upper) != (None, None):
        raise ValueError("a layout takes no bounds: remove solver.lower and solver.upper")
    graph = read_graph(config.input, config.format, config.header, config.encoding)
    names = ["result.npy", "positions.csv", "layout.svg"]
    job.begin(
        names, [_NODE_BYTES * config.dimensions * len(graph.names), _EDGE_BYTES * len(graph.ends)]
    )
    kind = config.edge_lengths or ("given" if graph.says_lengths else "unit")
    with reading(config.input):
        lengths = torch.from_numpy(graph.lengths()) if kind == "given" else kind
    options = config.solver.options(TOLERANCE) | config.solver.placement()
    del options["bounds"]
    if config.paper:
        options["method"] = "paper"
    result = embedding.layout(
        graph.ends,
        lengths,
        nodes=len(graph.names),
        dimensions=config.dimensions,
        pivots=config.pivots,
        seed=config.seed,
        progress=job.progress,
        **options,
    )
    positions, edges = result.x.cpu().double(), result.edges.numpy()
    drawing = partial(save_drawing, graph.names, positions.numpy(), edges)
    files = {
        "positions.csv": partial(write_positions, graph.names, positions.numpy()),
        "preview.png": drawing,
        "layout.svg": drawing,
    }
    report = {
        "nodes": len(positions),
        "edges": len(edges),
        "components": len(result.components.unique()),
    }
    notes = [
        *graph.notes,
        ", ".join(f"{key} {count:,}" for key, count in report.items()) + f"; {kind} edge lengths",
    ]
    if result.pivots:
        notes.append(f"the objective is a sparse stress on {result.pivots} pivots")
    return Outcome(
        result,
        positions,
        files,
        report | {"edge_lengths": kind, "pivots": result.pivots, "notes": notes},
        summary=f"{len(positions):,} nodes, at a stress of {float(result.objective):.6g}",
    )
