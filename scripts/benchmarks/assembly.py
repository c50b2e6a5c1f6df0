"""What the Triton kernels compile to, read from NVIDIA's disassembler. It needs no GPU.

    python -m scripts.benchmarks.assembly

For each kernel it prints the instructions and the loaded bytes of one update in its innermost loop,
for sm_86 and float32: for one item, and for four together.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import triton
from triton.backends.compiler import GPUTarget

from torchqmm.kernels.fusion import triton_fused
from torchqmm.kernels.runtime.triton_launch import OPTIONS

TOOLS = Path(triton.__file__).parent / "backends/nvidia/bin"
GENERATIONS = 80, 86, 90
RATE = 82 * 128 * 1.695e9  # An RTX 3090's instructions a second, and bytes from its L1 caches.
# The loads of one update: those that the items share, and each one's own.
LOADS = {"nufft.spread": (4, 2), "banded.apply": (4, 1), "patches.add_back": (1, 1)}
WHOLE_BODY = {"rays.aim", "rays.backproject", "nufft.interpolate", "interpolation.backproject"}
WIDTHS = {"U8": 1, "S8": 1, "64": 8, "128": 16}


class Assembly(NamedTuple):
    """A compiled kernel. `loops` has the own operations of each loop that reads memory."""

    loops: list[list[str]]
    innermost: list[str]
    operations: list[str]
    registers: int
    spilled: int


def launched(*words):
    """The kernels that `scripts.benchmarks.launches` launches, given these words."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "scripts.benchmarks.launches", *words]
        subprocess.run([*command, "--kernels", path := Path(folder, "kernels.json")], check=True)
        return json.loads(path.read_text())


def compiled(kernel, generation):
    function = (
        triton_fused._compiled(kernel["text"])
        if kernel["text"]
        else getattr(import_module(kernel["module"]), kernel["name"])
    )
    source = triton.compiler.ASTSource(function, kernel["kinds"], kernel["constants"])
    binary = triton.compile(source, GPUTarget("cuda", generation, 32), OPTIONS).asm["cubin"]
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "kernel.cubin")).write_bytes(binary)
        listing, usage = (
            subprocess.check_output(
                [TOOLS / tool, flag, path], text=True, stderr=subprocess.DEVNULL
            )
            for tool, flag in (("nvdisasm", "-c"), ("cuobjdump", "-res-usage"))
        )
    operations, labels, spans = [], {}, []
    for line in listing.splitlines():
        if label := re.fullmatch(r"(\.L\w+):", line):
            labels[label[1]] = len(operations)
        elif found := re.match(r"\s+/\*\w+\*/\s+(?:@\S+\s+)?([\w.]+)", line):
            operations.append(found[1])
            if (
                found[1].startswith("BRA")
                and (to := re.search(r"\.L\w+", line))
                and to[0] in labels
            ):
                spans.append(range(labels[to[0]], len(operations)))
    spans = [span for span in spans if loaded(operations[span.start : span.stop])]
    inside = [[other for other in spans if other != span and other[-1] in span] for span in spans]
    loops = [
        [operations[k] for k in span if not any(k in other for other in others)]
        for span, others in zip(spans, inside, strict=True)
    ]
    leaves = [loop for loop, others in zip(loops, inside, strict=True) if not others]
    registers, stack = (int(re.search(rf"{key}:(\d+)", usage)[1]) for key in ("REG", "STACK"))
    spilled = stack * any(name.startswith(("LDL", "STL")) for name in operations)
    return Assembly(loops, max(leaves, key=len, default=operations), operations, registers, spilled)


def loaded(operations):
    loads = (name.split(".") for name in operations if name.startswith("LDG"))
    return [next((WIDTHS[part] for part in parts if part in WIDTHS), 4) for parts in loads]


def is_float64(name):
    return bool(re.match(r"D(ADD|MUL|FMA|SETP|MNMX)|.*[.]F64|MUFU.*64", name))


def updates(name, flags, loads):
    """Count the updates in the kernel's innermost loop, which the assembler may have unrolled."""
    items = flags["height"]
    if name in WHOLE_BODY or flags.get("tilted") is False:
        return items * flags.get("taps", 1)
    shared, own = LOADS.get(name, (0, 1))
    return items * loads // (shared + own * items)


def described(flags):
    words = [("line", "linear", "strip")[flags["model"]]] if "model" in flags else []
    for key, names in {
        "planar": ("3D", "2D"),
        "tilted": ("upright", "tilted"),
        "transposed": ("forward", "back"),
    }.items():
        words += [names[flags[key]]] if key in flags else []
    return ", ".join(words)


def faults(kernel, generations):
    """List a kernel's spills and, for float32 data, its atomic sums and needless float64."""
    kinds, name = set(kernel["kinds"].values()), kernel["text"] or kernel["name"]
    for generation in generations:
        code = compiled(kernel, generation)
        if code.spilled:
            yield f"sm_{generation} spills {code.spilled} bytes in {name}"
        if any(re.match(r"(RED|ATOM)G?[.].*F\d\d", each) for each in code.operations):
            yield f"sm_{generation} adds reals atomically in {name}"
        single = "*fp32" in kinds and kernel["name"] != "_aim"
        if single and any(is_float64(each) for loop in code.loops for each in loop):
            yield f"sm_{generation} has float64 in a loop of {name}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--faults", type=Path, help="print only what is amiss in these kernels")
    parser.add_argument("--generations", type=int, nargs="+", default=GENERATIONS)
    if (arguments := parser.parse_args()).faults:
        for kernel in json.loads(arguments.faults.read_text()):
            for fault in faults(kernel, arguments.generations):
                print(fault, flush=True)
        return
    print("| kernel | for | instructions | bytes | 10⁹ updates a second |\n|---|---|---|---|---|")
    rows = {}
    for kernel in launched("products"):
        if not kernel["text"]:
            flags, body = kernel["constants"], compiled(kernel, 86).innermost
            name = kernel["module"].rpartition("_")[2] + "." + kernel["name"].lstrip("_")
            count = updates(name, flags, len(loaded(body)))
            work = len(body) / count, sum(loaded(body)) / count
            rows.setdefault((name, described(flags)), {})[flags["height"]] = work
    for (name, case), found in sorted(rows.items()):
        works = [(*work, RATE / max(work) / 1e9) for _, work in sorted(found.items())]
        cells = (" / ".join(f"{v:,.0f}" for v in column) for column in zip(*works, strict=True))
        print(f"| `{name}` | {case} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
