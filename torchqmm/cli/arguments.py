"""The commands and their flags. An argument whose `dest` starts with a dot sets that config key."""

import argparse
import re
from functools import partial
from pathlib import Path
from typing import Any

from .. import __version__
from ..tomography.options import Option
from .declarations import declared_options

# The help lists the CT options by the table of their key, and the incidental ones apart.
_GROUPS, _LARGE = ("geometry", "scan", "corrections", "image"), "files, and large scans"
_Group = argparse._ActionsContainer  # A parser, or one group of its flags.


def parser() -> argparse.ArgumentParser:
    main = argparse.ArgumentParser(
        "torchqmm", description="Reconstruction by quadratic majorization-minimization."
    )
    main.add_argument("--version", action="version", version=__version__)
    commands = main.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str, output: str = "results/NAME") -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=summary, description=summary)
        # Such a word is a value, as in --window -0.01:0.05, and no flag.
        added._negative_number_matcher = re.compile(r"-\.?\d")
        added.add_argument(
            "--output", type=Path, metavar="DIR", help=f"where to write; default: {output}"
        )
        added.add_argument("--overwrite", action="store_true", help="replace an earlier result")
        added.add_argument("--quiet", action="store_true", help="print only warnings and errors")
        return added

    def task(name: str, summary: str, resumable: bool = True) -> argparse.ArgumentParser:
        added = command(name, summary)
        _add_key(added, "solver.device", "NAME", "cpu, cuda, cuda:1")
        added.add_argument(
            "--set", action="append", default=[], metavar="KEY=VALUE", help="set a config key"
        )
        if resumable:
            added.add_argument("--resume", action="store_true", help="continue from the checkpoint")
            added.add_argument(
                "--checkpoint-seconds",
                type=float,
                metavar="S",
                help="how often to save one; default: 60",
            )
        added.set_defaults(config=None, resume=False, dry_run=False, checkpoint_seconds=60.0)
        added.set_defaults(sharers=1)  # A batch says how many of its ranks share this machine.
        return added

    demo = task("demo", "Reconstruct a simulated sparse-view scan.")
    demo.set_defaults(config=Path(__file__).with_name("demo.toml"))
    run = task("run", "Run a TOML config.")
    run.add_argument("config", type=Path, help="such as the config.toml that every run leaves")
    run.add_argument("--input", dest=".input", type=_file, metavar="PATH", help="the data")
    reconstruct = task("reconstruct", "Reconstruct scans, with nothing to tune.")
    reconstruct.usage = "torchqmm reconstruct SCAN [SCAN ...] [options]"
    reconstruct.description = (
        "Reconstruct CT scans. Try it with no option: the geometry is read from the files or found "
        "from the views, and an error names whatever is missing. Then open report.html in the "
        "output folder."
    )
    scans = "a scanner's folder or file, or a folder of scans; each scan gets a result of its own"
    reconstruct.add_argument(".input", nargs="+", type=_file, metavar="SCAN", help=scans)
    _scan_options(reconstruct, whole=True)
    _batch_options(reconstruct.add_argument_group("several scans, or a tall sample"))
    _scan_options(run, whole=False)
    _export_options(command("export", "Convert a finished result.", "RESULT/export"))

    _picture_options(task("denoise", "Remove noise from a picture or a volume."), "denoise")
    _picture_options(task("deblur", "Undo a known blur."), "deblur")
    _picture_options(task("inpaint", "Fill in missing pixels."), "inpaint")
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
    found = {each.name: f"--set {each.key}" for each in declared_options()}
    found["max_iter"] = "--set solver.max_iter"
    for name, options in commands.choices.items():
        for action in options._actions:
            argument = action.dest.rpartition(".")[2]
            if action.option_strings and name == command:
                found[argument] = action.option_strings[0]
            elif action.dest.startswith("."):
                found.setdefault(argument, f"--set {action.dest[1:]}")
    return found


def _batch_options(parser: _Group) -> None:
    add = parser.add_argument
    add("--alike", action="store_true", help="reconstruct the others --like the first")
    add("--join", "--stitch", action="store_true", help="make one volume of a sample's parts")
    add("--overlap", type=float, metavar="SLICES", help="of the parts; default: found from them")


def _export_options(parser: argparse.ArgumentParser) -> None:
    add, key = parser.add_argument, partial(_add_key, parser)
    add("result", type=_file, metavar="RESULT", help="the output folder of a reconstruction")
    key("formats", "LIST", "some of tif16,nrrd,nifti,raw,dicom,npy,tif,h5,zarr; default: tif16")
    key("window", "LOW:HIGH", "the values that 0 and 65,535 stand for; default: all but outliers")
    summary = "only these of the result's slices, rows and columns"
    add("--region", "--crop", dest=".image.region", metavar="Z:Z,Y:Y,X:X", help=summary)
    add("--binning", type=int, default=1, metavar="N", help="average N voxels each way")
    key("memory", "SIZE", "a cap on the process, such as 8GB; default: most of what is free")


def _picture_options(parser: argparse.ArgumentParser, task: str) -> None:
    formats = "PNG, TIFF or JPEG; or a volume, as TIFF or NPY"
    parser.add_argument(".input", type=_file, metavar="PICTURE", help=formats)
    parser.set_defaults(**{".task": task})
    key = partial(_add_key, parser)
    if task == "deblur":
        key("sigma", "PIXELS", "the standard deviation of a Gaussian blur; for a volume also Z,Y,X")
        key("kernel", "FILE", "any other blur: a picture, a stack, a CSV table or a NumPy array")
        _add_switch(
            parser, "check_kernel", "centre the kernel, and remove its background; default: on"
        )
    if task == "inpaint":
        key("mask", "FILE", "white where pixels are missing; default: those transparent or NaN")
    key("strength", "FACTOR", "times the chosen regularization: above 1 is smoother")
    key("transform", "FILE", "a patch transform from `torchqmm learn`, as the regularizer")
    key("prior", "learnt|plain|FILE", "the regularizer; FILE is from `torchqmm learn --prior`")
    key("spacing", "Z,Y,X", "the size of a volume's voxels; default: the file's")
    _add_switch(parser, "nonnegative", "keep the result at zero or above")
    if task != "inpaint":
        _add_switch(parser, "photons", "the noise is that of counted photons, at any gain")
        key("background", "LEVEL", "a constant to remove, such as a camera's offset")


def _learning_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("pictures", nargs="+", type=Path, metavar="PATH", help="pictures, volumes or their folders")
    add("--patch", type=int, metavar="SIDE", help="a transform's patch size; default: 8")
    add("--prior", action="store_true", help="learn a prior in place of a transform")
    add("--start", metavar="FILE|scratch", help="the prior to fine-tune; default: the shipped one")
    add(
        "--steps",
        type=int,
        metavar="N",
        help="how long to train a prior; default: 300, or 800 from scratch",
    )


def _graph_options(parser: argparse.ArgumentParser) -> None:
    formats = "Matrix Market, an edge list, CSV, GraphML, DOT or METIS"
    parser.add_argument(".input", type=_file, metavar="GRAPH", help=formats)
    parser.set_defaults(**{".task": "layout"})
    key = partial(_add_key, parser)
    key(
        "edge_lengths",
        "unit|neighborhood|given",
        "how long edges should be; default: given, if the file has lengths",
    )
    key("dimensions", "N", "those of the drawing; default: 2")
    key("pivots", "N", "use only the distances to N nodes; default: 200, past 15,000 nodes")
    key("seed", "N", "the seed of the start")
    key("encoding", "NAME", "such as gbk; default: UTF-8, UTF-16 or cp1252")
    key("format", "NAME", "matrix-market, edges, graphml, dot or metis; default: by content")
    _add_switch(parser, "header", "whether an edge list has one")
    _add_switch(parser, "paper", "use the published method: a random start, and PCG-QMM")


def _add_key(parser: _Group, key: str, metavar: str, summary: str, **more: Any) -> None:
    """Add the flag that sets a config key."""
    parser.add_argument(_flag(key), dest=f".{key}", metavar=metavar, help=summary, **more)


def _add_switch(parser: _Group, key: str, summary: str) -> None:
    """Add `--name` and `--no-name` for a config key."""
    action = argparse.BooleanOptionalAction
    parser.add_argument(_flag(key), dest=f".{key}", action=action, help=summary)


def _flag(key: str) -> str:
    return "--" + key.rpartition(".")[2].replace("_", "-")


def _scan_options(parser: argparse.ArgumentParser, whole: bool) -> None:
    """Add the flags of the CT options. Unless `whole`, add only those for large scans."""
    groups = {title: parser.add_argument_group(title) for title in (*_GROUPS, _LARGE)}
    for each in declared_options():
        if each.incidental:
            _add_option(groups[_LARGE], each)
        elif whole and each.flag:
            _add_option(groups.get(each.table or "image", parser), each)
    groups[_LARGE].add_argument(
        "--dry-run", action="store_true", help="only say what the run would take"
    )


def _add_option(parser: _Group, option: Option) -> None:
    summary, dest = option.help.replace("%", "%%"), f".{option.key}"
    if isinstance(option.flag, str):
        off: dict[str, Any] = {"action": "store_const", "const": False}
        parser.add_argument(_flag(option.flag), dest=dest, help=f"do not {summary}", **off)
    elif option.type in ("bool", "bool | None"):
        _add_switch(parser, option.key, summary)
    else:
        nargs = "+" if option.type.startswith(("Sequence[float]", "Sequence[int]")) else None
        _add_key(parser, option.key, option.metavar or "VALUE", summary, nargs=nargs)


def _file(text: str) -> Path:
    return Path(text).expanduser().absolute()
