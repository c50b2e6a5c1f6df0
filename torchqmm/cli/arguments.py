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

    def task(name: str, summary: str, resumable: bool = True) -> argparse.ArgumentParser:
        added = command(name, summary)
        _add_keys(added, ("solver.device", "NAME", "cpu, cuda, cuda:1"))
        added.add_argument(
            "--set", action="append", default=[], metavar="KEY=VALUE", help="set a config key"
        )
        if resumable:
            added.add_argument("--resume", action="store_true", help="continue from the checkpoint")
            added.add_argument("--checkpoint-seconds", type=float, metavar="S", help="default: 60")
        added.set_defaults(config=None, resume=False, dry_run=False, checkpoint_seconds=60.0)
        return added

    demo = task("demo", "Reconstruct a simulated sparse-view scan.")
    demo.set_defaults(config=Path(__file__).with_name("demo.toml"))
    run = task("run", "Run a TOML config.")
    run.add_argument("config", type=Path)
    run.add_argument("--input", dest=".input", type=_file, metavar="PATH", help="the data")
    reconstruct = task("reconstruct", "Reconstruct a scan, with nothing to tune.")
    _scan_options(reconstruct)
    for each in (run, reconstruct):
        _size_options(each.add_argument_group("large scans"))

    _picture_options(task("denoise", "Remove noise from a picture or a volume."), "denoise")
    _picture_options(
        task("deblur", "Undo a known blur."),
        "deblur",
        ("sigma", "PIXELS", "the standard deviation of a Gaussian blur; for a volume also Z,Y,X"),
        ("kernel", "FILE", "any other blur: a picture, a stack, a CSV table or a NumPy array"),
    )
    _picture_options(
        task("inpaint", "Fill in missing pixels."),
        "inpaint",
        ("mask", "FILE", "white where pixels are missing; default: those transparent or NaN"),
    )
    _graph_options(task("layout", "Draw a graph.", resumable=False))
    _learning_options(command("learn", "Learn a patch transform, or a prior, from clean images."))
    summary = "Test and time this machine's kernels."
    check = commands.add_parser("check", help=summary, description=summary)
    check.add_argument("--device", default="cpu", metavar="NAME", help="cpu, cuda, cuda:1")
    check.add_argument("--dtype", default="float32", choices=("float32", "float64"))
    check.set_defaults(quiet=True)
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


def _size_options(group: argparse._ArgumentGroup) -> None:
    _add_keys(
        group,
        ("memory", "SIZE", "a cap on each process, such as 8GB; default: most of what is free"),
        ("storage", "NAME", "auto, device, host or disk: where a cone's solver keeps its vectors"),
        ("formats", "LIST", "of npy,tif,h5,zarr; default: the first three, or from 4 GB on zarr"),
    )
    group.add_argument("--dry-run", action="store_true", help="only say what the run would take")


def _picture_options(
    parser: argparse.ArgumentParser, task: str, *keys: tuple[str, str, str]
) -> None:
    parser.add_argument(
        ".input",
        type=_file,
        metavar="PICTURE",
        help="PNG, TIFF or JPEG; or a volume, as TIFF or NPY",
    )
    parser.set_defaults(**{".task": task})
    _add_keys(parser, *keys, _STRENGTH, ("transform", "FILE", "from `torchqmm learn`"))
    _add_keys(
        parser,
        ("prior", "learnt|plain|FILE", "the regularizer; FILE is from `torchqmm learn --prior`"),
    )
    _add_keys(parser, ("spacing", "Z,Y,X", "the size of a volume's voxels; default: the file's"))
    _add_switches(parser, ("nonnegative", "keep the result at zero or above"))
    if task != "inpaint":
        _add_switches(parser, ("photons", "the noise is that of counted photons, at any gain"))
        _add_keys(parser, ("background", "LEVEL", "to remove, such as a camera's offset"))


def _learning_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("pictures", nargs="+", type=Path, metavar="PATH", help="pictures, volumes or their folders")
    add("--patch", type=int, metavar="SIDE", help="of a transform; default: 8")
    add("--prior", action="store_true", help="learn a prior in place of a transform")
    add("--start", metavar="FILE|scratch", help="the prior to fine-tune; default: the shipped one")
    add("--steps", type=int, metavar="N", help="for a prior; default: 300, or 800 from scratch")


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
    _add_switches(
        parser, ("header", "whether an edge list has one"), ("paper", "a random start, and PCG-QMM")
    )


def _add_keys(parser: argparse._ActionsContainer, *keys: tuple[str, str, str]) -> None:
    for key, metavar, summary in keys:
        parser.add_argument(_flag(key), dest=f".{key}", metavar=metavar, help=summary)


def _add_switches(parser: argparse._ActionsContainer, *keys: tuple[str, str]) -> None:
    for key, summary in keys:
        parser.add_argument(
            _flag(key), dest=f".{key}", action=argparse.BooleanOptionalAction, help=summary
        )


def _flag(key: str) -> str:
    return "--" + key.rpartition(".")[2].replace("_", "-")


def _scan_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        ".input",
        type=_file,
        metavar="SCAN",
        help="a scanner's folder or file; or HDF5, MRC, MATLAB, NumPy, CSV or pictures",
    )
    groups = ("geometry", "reading", "corrections", "image")
    geometry, reading, corrections, image = map(parser.add_argument_group, groups)
    _add_keys(
        geometry,
        ("geometry.angles", "0:180|FILE", "in degrees; for a negative start write --angles=-90:90"),
        ("geometry.direction", "NAME", "given or reversed; default: what fits a fan or cone"),
        ("geometry.axis", "BIN", "where the rotation axis falls, counting from 0"),
        ("geometry.tilt", "DEGREES", "how far the axis leans in the views"),
        ("geometry.bin_size", "LENGTH", "the distance between detector pixels"),
        ("geometry.source_origin", "LENGTH", "source to axis, for a fan or cone beam"),
        ("geometry.source_detector", "LENGTH", "source to detector, likewise"),
        ("geometry.row_offset", "LENGTH", "of the detector's middle row from the source's plane"),
        ("geometry.laminography", "DEGREES", "how far the axis leans towards the beam"),
        ("geometry.pitch", "LENGTH", "of a helix: how far the source rises in a turn"),
        ("geometry.unit", "NAME", "of the lengths, such as mm"),
    )
    _add_switches(
        geometry,
        ("geometry.curved", "whether the detector is an arc about the source"),
        ("corrections.check", "whether to try the usual mistakes in the geometry"),
        ("corrections.align", "whether to shift each view; default: if they are seen to move"),
    )
    _add_keys(
        reading,
        ("scan.slices", "START:STOP", "which detector rows to read, after binning"),
        ("scan.views", "START:STOP:STEP", "which views to use"),
        ("scan.channel", "N", "which channel to use; default: all"),
        ("scan.binning", "N", "average N by N detector pixels"),
        ("scan.flats", "PATH", "flat fields"),
        ("scan.darks", "PATH", "dark fields"),
        ("scan.kind", "NAME", "counts or integrals"),
        ("scan.order", "NAME", "views-bins or bins-views"),
        ("scan.variable", "NAME", "which array of a MATLAB or HDF5 file, or which NeXus entry"),
    )
    _add_switches(
        reading,
        ("scan.transpose", "whether the axis is horizontal in the pictures; default: as they show"),
        ("scan.flat_drift", "whether to follow flats that were taken during the scan"),
    )
    _add_keys(
        corrections,
        ("corrections.air_bins", "N", "that see only air, at each end; 0 leaves the level alone"),
        ("corrections.delta_beta", "RATIO", "retrieve the phase, for one material"),
        ("geometry.energy", "KEV", "of the beam, for that"),
        ("geometry.propagation", "LENGTH", "sample to detector, for that with parallel rays"),
    )
    corrections.add_argument(
        "--beam-hardening",
        dest=".corrections.beam_hardening",
        nargs="+",
        metavar="C",
        help="auto fits one material; C1 C2 ... use C1 p + C2 p^2 + ... for each line integral p",
    )
    off: dict[str, Any] = {"action": "store_const", "const": False}
    corrections.add_argument(
        "--keep-rings", dest=".corrections.rings", help="remove no stripes", **off
    )
    _add_keys(
        image,
        _STRENGTH,
        (
            "preset",
            "NAME",
            "edges (default), learnt for textures, robust for outliers, sharp for drawn phantoms",
        ),
        ("prior", "FILE", "for the learnt preset, from `torchqmm learn --prior`"),
        ("image.pixel_size", "LENGTH", "of the image"),
        ("image.model", "NAME", "the projector: line, linear, strip, fourier or separable"),
        ("image.region", "Z:Z,Y:Y,X:X", "solve only these slices, rows and columns"),
        ("image.support", "PATH", "a picture that is zero where the object is not"),
    )
    _add_switches(image, ("image.wide", "whether to cover an offset detector's long side"))
    image.add_argument(
        "--allow-negative", dest=".image.nonnegative", help="drop the bound at zero", **off
    )


def _file(text: str) -> Path:
    return Path(text).expanduser().absolute()
