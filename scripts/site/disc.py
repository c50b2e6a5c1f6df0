"""Draw the pictures of the first page, with Chromium: python -m scripts.site.disc docs"""

import sys
import tempfile
from pathlib import Path

from PIL import Image

from scripts.benchmarks import problems
from tests import browser
from torchqmm.cli.main import main

scan, size = problems.data("htc2022/htc2022_ta_full.mat"), (512, 512)
runs = {"disc-first": [], "disc-measured": ["--materials", "auto", "--uncertainty"]}
with tempfile.TemporaryDirectory() as folder, browser.launched(Path(folder, "profile")) as page:
    for name, options in runs.items():
        main(["reconstruct", str(scan), "--output", f"{folder}/{name}", *options])
        page.open(Path(folder, name, "report.html"), 1100, 1200)
        page.drag(page.point((256, 3), size), page.point((256, 508), size), browser.SHIFT)
        page.settle()
        page.screenshot(path := Path(sys.argv[1], f"{name}.png"))
        last = page.box("#quality table" if options else "#plot")
        shown = Image.open(path).convert("RGB").crop((0, 0, 1080, round(last["bottom"]) + 10))
        shown.save(path, optimize=True)
        print(page.texts("#widths li"))
