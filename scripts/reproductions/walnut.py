"""The walnut of Robini et al. (2024), section 14.2. `--long` runs on until rounding stops it."""

import sys
import warnings

import torchqmm as tq
from scripts.benchmarks import problems
from torchqmm.stopping import EnergyNorm, GradientNorm

paper = tq.methods.QMM(EnergyNorm(contraction=0.1, delay=1))
for name, f, method in [
    ("convex, PCGLS-QMM", problems.walnut(), paper),
    ("convex, default", problems.walnut(), None),
    ("framelet, default", problems.walnut_framelet(), None),
]:
    result = tq.solve(f, method=method, stop=GradientNorm(1e-5))
    print(f"{name}: {result}, {problems.walnut_psnr(result.x):.2f} dB")

if "--long" in sys.argv:
    warnings.simplefilter("ignore", tq.ConvergenceWarning)
    for name, method in [("PCGLS-QMM", paper), ("default", None)]:
        result = tq.solve(problems.walnut(), method=method, stop=GradientNorm(0))
        print(f"{name}: {result}, gradient norm {result.history.gradient_norm[-1]:.1e}")
