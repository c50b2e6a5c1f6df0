"""The commands and their flags. An argument whose `dest` starts with a dot sets that config key."""

import argparse
from pathlib import Path
from typing import Any

from .. import __version__

_STRENGTH = ("strength", "FACTOR", "times the chosen regularization: above 1 is smoother")
_KEYS_WITHOUT_FLAGS = ("solver.max_iter", "scan.scale", "image.slab")


def parser() -> argparse.ArgumentParser:
    main = argparse.ArgumentParser(
        "torchqmm", description="Reconstruction by quadratic majorization-minimization."
    )
    main.add_argument("--version", action="version", version=__version__)
    commands = main.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=summary, description=summary)
        added.add_argument("--output", type=Path, metavar="DIR", help="default: results/NAME")
        added.add_argument("--overwrite", action="store_true", help="replace an earlier result")
        added.add_argument("--quiet", action="store_true", help="print only warnings and errors")
        return added

    def task(name: str, summary: str, resumable: bool = False) -> argparse.ArgumentParser:
        added = command(name, summary)
        _add_keys(added, ("solver.device", "NAME", "cpu, cuda, cuda:1"))
        added.add_argument(
            "--set", action="append", default=[], metavar="KEY=VALUE", help="set a config key"
        )
        if resumable:
            added.add_argument("--resume", action="store_true", help="continue from the checkpoint")
            added.add_argument("--checkpoint-seconds", type=float, metavar="S", help="default: 60")
        added.set_defaults(config=None, resume=False, checkpoint_seconds=60.0)
        return added

    demo = task("demo", "Reconstruct a simulated sparse-view scan.", resumable=True)
    demo.set_defaults(config=Path(__file__).with_name("demo.toml"))
    run = task("run", "Run a TOML config.", resumable=True)
    run.add_argument("config", type=Path)
    run.add_argument("--input", dest=".input", type=_file, metavar="PATH", help="the data")
    _scan_options(task("reconstruct", "Reconstruct a scan, with nothing to tune.", resumable=True))

    _picture_options(task("denoise", "Remove noise from a picture."), "denoise")
    _picture_options(
        task("deblur", "Undo a known blur."),
        "deblur",
        ("sigma", "PIXELS", "the standard deviation of a Gaussian blur"),
        ("kernel", "FILE", "any other blur: a picture, a CSV table or a NumPy array"),
    )
    _picture_options(
        task("inpaint", "Fill in missing pixels."),
        "inpaint",
        ("mask", "FILE", "white where pixels are missing; default: those transparent or NaN"),
    )
    _graph_options(task("layout", "Draw a graph."))
    learn = command("learn", "Learn a patch transform from pictures.")
    learn.add_argument("pictures", nargs="+", type=Path, metavar="PATH", help="files or folders")
    learn.add_argument("--patch", type=int, default=8, metavar="SIDE", help="default: 8")
    return main


def flags(main: argparse.ArgumentParser, command: str) -> dict[str, str]:
    """How this command sets each argument of the library: by a flag of its own, or by a key."""
    (commands,) = (a for a in main._actions if isinstance(a, argparse._SubParsersAction))
    found = {key.rpartition(".")[2]: f"--set {key}" for key in _KEYS_WITHOUT_FLAGS}
    for name, options in commands.choices.items():
        for action in options._actions:
            argument = action.dest.rpartition(".")[2]
            if action.option_strings and name == command:
                found[argument] = action.option_strings[0]
            elif action.dest.startswith("."):
                found.setdefault(argument, f"--set {action.dest[1:]}")
    return found


def _picture_options(
    parser: argparse.ArgumentParser, task: str, *keys: tuple[str, str, str]
) -> None:
    parser.add_argument(".input", type=_file, metavar="PICTURE", help="PNG, TIFF or JPEG")
    parser.set_defaults(**{".task": task})
    _add_keys(parser, *keys, _STRENGTH, ("transform", "FILE", "from `torchqmm learn`"))


def _graph_options(parser: argparse.ArgumentParser) -> None:
    formats = "Matrix Market, an edge list, CSV, GraphML, DOT or METIS"
    parser.add_argument(".input", type=_file, metavar="GRAPH", help=formats)
    parser.set_defaults(**{".task": "layout"})
    _add_keys(
        parser,
        (
            "edge_lengths",
            "unit|neighborhood|given",
            "default: given if the file calls them lengths",
        ),
        ("dimensions", "N", "default: 2"),
        ("pivots", "N", "use a sparse stress; default: 200, past 15,000 nodes"),
        ("seed", "N", "of the start"),
        ("encoding", "NAME", "such as gbk; default: UTF-8, UTF-16 or cp1252"),
        ("format", "NAME", "matrix-market, edges, graphml, dot or metis; default: by content"),
    )
    optional: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
    parser.add_argument("--header", dest=".header", help="whether an edge list has one", **optional)
    parser.add_argument("--paper", dest=".paper", help="a random start, and PCG-QMM", **optional)


def _add_keys(parser: argparse.ArgumentParser, *keys: tuple[str, str, str]) -> None:
    for key, metavar, summary in keys:
        flag = "--" + key.rpartition(".")[2].replace("_", "-")
        parser.add_argument(flag, dest=f".{key}", metavar=metavar, help=summary)


def _scan_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        ".input",
        type=_file,
        metavar="SCAN",
        help="HDF5, NeXus, MATLAB, NumPy, CSV, TIFF, PNG or a folder",
    )
    _add_keys(
        parser,
        _STRENGTH,
        ("preset", "NAME", "edges (default), sharp, or robust against outliers"),
        ("geometry.angles", "0:180|FILE", "in degrees; for a negative start write --angles=-90:90"),
        ("geometry.axis", "BIN", "where the rotation axis falls, counting from 0"),
        ("geometry.bin_size", "LENGTH", "the distance between detector pixels"),
        ("geometry.source_origin", "LENGTH", "source to axis, for a fan or cone beam"),
        ("geometry.source_detector", "LENGTH", "source to detector, likewise"),
        ("geometry.tilt", "DEGREES", "of a cone beam's detector, in its own plane"),
        ("geometry.unit", "NAME", "of those lengths, for the output files"),
        ("scan.slices", "START:STOP", "which detector rows to read, after binning"),
        ("scan.views", "START:STOP:STEP", "which views to use"),
        ("scan.binning", "N", "average N × N detector pixels"),
        ("scan.flats", "PATH", "flat fields"),
        ("scan.darks", "PATH", "dark fields"),
        ("scan.kind", "NAME", "counts or integrals"),
        ("scan.order", "NAME", "views-bins or bins-views"),
        ("scan.variable", "NAME", "which array of a MATLAB file"),
        ("image.pixel_size", "LENGTH", "of the image"),
        ("image.model", "NAME", "the projector: line, linear, strip, fourier or separable"),
        ("image.support", "PATH", "a picture that is zero where the object is not"),
    )
    switch: dict[str, Any] = {"action": "store_const"}
    parser.add_argument(
        "--transpose",
        dest=".scan.transpose",
        const=True,
        help="the axis is horizontal in the pictures",
        **switch,
    )
    parser.add_argument(
        "--keep-rings", dest=".corrections.rings", const=False, help="remove no stripes", **switch
    )
    parser.add_argument(
        "--allow-negative",
        dest=".image.nonnegative",
        const=False,
        help="drop the bound x ≥ 0",
        **switch,
    )
    parser.add_argument(
        "--beam-hardening",
        dest=".corrections.beam_hardening",
        nargs="+",
        metavar="C",
        help="use C1·p + C2·p² + … for each line integral p",
    )


def _file(text: str) -> Path:
    return Path(text).expanduser().absolute()
