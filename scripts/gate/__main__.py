"""Draw scans of ordinary objects, sound and with a flaw, and see whether any comes to harm.

    python -m scripts.gate --first 1000 --count 300 [--aside] [--sound]

It exits with 1 unless no sound scan is over 5 % worse than plain FBP or has its geometry changed,
at most 2 % of them get a warning about the geometry, every flaw is mended or warned of, and nine
warnings in ten name a true cause.
"""

import argparse
from collections import Counter
from functools import partial
from multiprocessing import get_context

import numpy as np
import torch

from scripts.gate.drawing import Case, draw
from scripts.gate.flaws import FLAWS
from scripts.gate.judging import Flawed, Sound, judge_flawed, judge_sound
from scripts.gate.objects import FAMILIES, KEPT_ASIDE

Verdict = tuple[Case, Sound, Flawed | None]
_OUTCOMES = "mended", "warned", "silent"


def judge(seed: int, aside: bool, only_sound: bool) -> Verdict:
    torch.set_num_threads(1)
    case = draw(seed, KEPT_ASIDE if aside else FAMILIES)
    sound = judge_sound(case)
    marks = {"HARMED": sound.is_harmed, "BLAMED": sound.blames_geometry}
    marks |= {"CHANGED": sound.changes_geometry, "AXIS": sound.misses_axis}
    marks |= {"UNTRUE": not all(sound.true)}
    line = f"{case}: {sound.error:.3f} for FBP's {sound.error_of_fbp:.3f}"
    print(line, *(mark for mark, found in marks.items() if found), sound.warnings, flush=True)
    if only_sound:
        return case, sound, None
    flawed = judge_flawed(case, sound)
    line = f"{seed} with {case.flaw}: {flawed.outcome}, {flawed.error:.3f} for {sound.error:.3f}"
    print(line, *["UNTRUE"] * (not all(flawed.true)), flawed.warnings, flush=True)
    return case, sound, flawed


def summarize(verdicts: list[Verdict]) -> bool:
    """Print the tables, and say whether the gate is passed."""
    print(
        "\n| family | scans | error over FBP's: median | worst | over 1.05 |\n" + "|---" * 5 + "|"
    )
    for family in dict.fromkeys(case.family for case, _, _ in verdicts):
        own = [sound for case, sound, _ in verdicts if case.family == family]
        ratios = [sound.error / sound.error_of_fbp for sound in own]
        figures = f"{np.median(ratios):.2f} | {max(ratios):.2f} | {sum(s.is_harmed for s in own)}"
        print(f"| {family} | {len(own)} | {figures} |")
    outcomes = Counter((case.flaw, flawed.outcome) for case, _, flawed in verdicts if flawed)
    if outcomes:
        print("\n| flaw | mended | warned of | neither |\n" + "|---" * 4 + "|")
        for flaw in FLAWS:
            print(f"| {flaw} |", " | ".join(str(outcomes[flaw, each]) for each in _OUTCOMES), "|")

    sounds = [sound for _, sound, _ in verdicts]
    harmed = sum(sound.is_harmed for sound in sounds)
    blamed = sum(sound.blames_geometry for sound in sounds)
    changed = sum(sound.changes_geometry for sound in sounds)
    missed = sum(sound.misses_axis for sound in sounds)
    silent = sum(outcomes[flaw, "silent"] for flaw in FLAWS)
    true = [each for verdict in verdicts for scan in verdict[1:] if scan for each in scan.true]
    print(
        f"\nOf {len(sounds)} sound scans, {harmed} were harmed, {blamed} got a warning about the "
        f"geometry, and {changed} had it changed. The axis of {missed} was found over half a bin "
        f"off. {silent} flaws passed in silence. "
        f"{sum(true)} of {len(true)} warnings named a true cause."
    )
    clean = not (harmed or changed or silent)
    return clean and blamed <= 0.02 * len(sounds) and sum(true) >= 0.9 * len(true)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=0, help="seed")
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--aside", action="store_true", help="draw the families kept aside")
    parser.add_argument("--sound", action="store_true", help="leave out the flawed scans")
    parser.add_argument("--processes", type=int, default=2)
    arguments = parser.parse_args()
    work = partial(judge, aside=arguments.aside, only_sound=arguments.sound)
    with get_context("fork").Pool(arguments.processes) as pool:
        verdicts = pool.map(work, range(arguments.first, arguments.first + arguments.count), 1)
    raise SystemExit(0 if summarize(verdicts) else 1)


if __name__ == "__main__":
    main()
