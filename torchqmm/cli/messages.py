"""Print each warning or error on one line, and put a run's verdict into a sentence."""

import sys
from typing import Any

EXPECTED = ValueError, OSError, MemoryError  # Bad input raises these, with a message for the user.
EXIT_CODES = {"interrupted": 130, "non_finite": 1, "objective_rose": 1}  # By a run's status.
# The figures of a report that a verdict mentions.
_FIGURES = {
    "noise": "the input's noise is about {:.3g}",
    "psnr": "the PSNR is {:.1f} dB",
    "psnr_fbp": "that of FBP is {:.1f} dB",
    "ssim": "the SSIM is {:.3f}",
}
_ENDINGS = {
    "converged": "Converged",
    "precision_limit": "Stopped by rounding",
    "iteration_limit": "Stopped unfinished",
    "interrupted": "Interrupted",
}


def tell(kind: str, message: object) -> None:
    print(f"torchqmm: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def verdict(report: dict[str, Any], summary: str) -> str:
    """How the run of that report ended, and then the task's own summary of its result."""
    ending, iterations = _ENDINGS.get(report["status"], "Failed"), report["iterations"]
    if iterations or ending != "Converged":
        ending += f" after {counted(iterations, 'iteration')} and"
    else:
        ending = "Finished in"
    warnings = counted(len(report["warnings"]), "warning")
    figures = [text.format(report[key]) for key, text in _FIGURES.items() if report.get(key)]
    details = "; ".join(filter(None, [summary, *figures]))
    return f"{ending} {_duration(report['seconds'])}, with {warnings}{details and ': '}{details}."


def counted(count: int, noun: str) -> str:
    return f"{count or 'no'} {noun}{'s' * (count != 1)}"


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.{0 if seconds > 10 else 1}f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
