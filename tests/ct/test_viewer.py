"""`report.html` in a real browser, worked with the mouse and the keyboard."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from browser import CTRL, SHIFT, launched, needs_browser
from commands import run
from scans import write_scan

from torchqmm.io.reports.cuts import Cut, choose_cuts, pieces
from torchqmm.io.reports.page import Page
from torchqmm.io.volumes.volume import Volume

pytestmark = needs_browser
PLANE = 40, 50
# Each voxel of this ramp has its own value, so a reading shows which one was read.
RAMP = 0.01 + 1e-4 * torch.arange(12 * 40 * 50).remainder(307).reshape(12, *PLANE)


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with launched(tmp_path_factory.mktemp("profile")) as browser:
        yield browser


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(volume, cuts=None, fbp=None, noise=None, **more):
    cuts = cuts or choose_cuts(volume.shape)
    layers = {"result": volume, "fbp": fbp, "noise": noise}
    pictures = {name: pieces(cuts, each) for name, each in layers.items() if each is not None}
    texts = {"title": "scan", "unit": "mm", "fit": "it fits", "command": "", "facts": {}}
    plain = texts | {"voxel": (0.5, 0.5, 0.5), "warnings": [], "notes": []}
    Page(shape=volume.shape, cuts=cuts, **plain | pictures | more).save(path := Path("page.html"))
    return path


def numbers(text):
    return [float(each) for each in re.findall(r"-?\d+\.?\d*(?:e-?\d+)?", text)]


def near(values):
    return pytest.approx([*map(float, values)], rel=0.006)


def focus(browser, pane=0):
    browser.value(f"document.querySelectorAll('figure canvas')[{pane}].focus()")


@pytest.mark.measured
def test_the_page_of_a_run(browser):
    write_scan(rows=9)
    name = Path("scan.h5").rename("<img src=x> & <!-- <script>.h5")
    flags = "--bin-size", 0.5, "--unit", "mm", "--axis", 25, "--set", "image.slab=4"
    volume, report = run("reconstruct", name, *flags)
    browser.open("out/report.html", height=1200)
    assert browser.texts("figcaption span") == ["slice 4", "slice 4", "row 32", "column 32"]
    bars = browser.each("figure canvas", "node.ariaLabel")[:1]
    for selector in ("#level", "#window", "#zoom", "#swipe", "figure input"):
        before = browser.look()
        browser.click(selector, 0.3)
        assert browser.look() != before
    bars += browser.each("figure canvas", "node.ariaLabel")[:1]
    assert [bar.split(" of ")[-1] for bar in bars] == ["5 mm", "2 mm"]

    browser.click("#reset")
    browser.click("#swipe", 0)
    read = []
    for pane in (0, 1):
        browser.mouse("Moved", browser.point((12, 30), (64, 64), pane))
        read += numbers(browser.text("#values"))
    assert read[0] == pytest.approx(float(volume[4, 12, 30]), rel=0.01, abs=1e-4)
    assert len({*read}) > 1 and "uncorrected FBP" in browser.text("#values")
    browser.drag(browser.point((12, 30), (64, 64)))  # The marker would hide some of row 32.
    (left, y), (right, _) = (browser.point((32, k), (64, 64)) for k in (0, 63))
    greys = [red for red, *_ in browser.colours([(x, y) for x in np.linspace(left, right, 64)])]
    assert np.corrcoef(greys, volume[4, 32])[0, 1] > 0.99

    assert browser.each("#residual", "[node.height, node.width]") == [[40, 64]]
    assert len(browser.texts("#patterns tr")) > 5
    assert browser.each("section", "[node.id, node.className]")[0] == ["verdict", "warned"]
    assert browser.texts("#changes b")[0] == "Normalization"
    assert browser.value("document.title") == name.name and name.name in browser.text("#command")
    assert not browser.each("img", "1") and not browser.texts("#noise, #time")
    assert "noise of a voxel, per mm" in browser.texts("#quality")[0]
    assert "--axis 33." in browser.texts("#warnings li")[0]
    assert browser.texts("#warnings li") == report["warnings"]
    assert browser.texts("#notes li") == report["notes"]


def test_the_window_reaches_a_bead_takes_numbers_and_agrees_with_the_picture_after_back(browser):
    volume = RAMP.clone()
    volume[6, 10, 10:13] = torch.tensor([4.0, 5.0, -3.0])
    browser.open(saved(volume, window=(0.0, 0.05)))
    assert "black is 0, and white is 0.05" in browser.text("#greys")
    bead = [browser.point((10, column), PLANE) for column in (10, 11, 12)]

    def greys():
        return pytest.approx([red for red, *_ in browser.colours(bead)], abs=2)

    browser.click("#all-values")
    assert greys() == [223, 255, 0]
    for share, value in ((1, 5), (0, -3)):
        browser.click("#level", share)
        assert browser.each("#level-number", "node.valueAsNumber") == near([value])
    browser.type("#level-number", "4.25")
    browser.type("#window-number", "2.0")
    browser.type("#window-number", "-1")  # This is no window, so the last one stays.
    assert greys() == [96, 223, 0] and browser.each("#window-number", "node.value") == ["2"]

    browser.click("#reset")
    controls, picture = browser.each("input", "node.value"), browser.look()
    for selector in ("#level", "#zoom", "figure input"):
        browser.click(selector, 0.8)
    Path("other.html").write_text("<p>Another page.")
    browser.open("other.html")
    browser.back()
    assert browser.each("input", "node.value") == controls and browser.look() == picture


def test_a_reading_has_its_unit_and_position_and_the_marker_links_the_cuts(browser):
    place = {"voxel": (0.8, 0.5, 0.5), "corner": (-30, 20, 1.5), "origin": (2, 3, 4)}
    browser.open(saved(RAMP, fbp=2 * RAMP, **place))
    browser.mouse("Moved", point := browser.point((9, 41), PLANE))
    assert re.fullmatch(r"result \S+ per mm; FBP \S+ per mm", browser.text("#values"))
    assert numbers(browser.text("#values")) == near([RAMP[6, 9, 41], 2 * RAMP[6, 9, 41]])
    position = Volume.of(RAMP)._replace(**place).affine() @ [41, 9, 6, 1]
    expected = "Pointer: slice 6, row 9, column 41; x {:.2f}, y {:.2f}, z {:.2f} mm"
    assert browser.text("#position") == expected.format(*position)
    browser.each("figure:first-child input", "node.focus()")
    browser.press("ArrowRight")  # The pointer stays where it is, over another slice.
    assert numbers(browser.text("#values"))[:1] == near([RAMP[7, 9, 41]])

    browser.drag(point)
    assert browser.texts("figcaption span") == ["slice 7", "row 9", "column 41"]
    x, y = browser.point((7, 41), (12, 50), 1, (0.8, 0.5))
    ((red, _, blue),) = browser.colours([(x - 15, y)], 1)
    assert blue > red + 50
    browser.drag(browser.point((2, 30), (12, 40), 2, (0.8, 0.5)))
    assert browser.texts("figcaption span") == ["slice 2", "row 30", "column 41"]
    assert not browser.text("figcaption small").strip()
    assert "skipped" not in browser.text("#omitted")

    # The zoom keeps the voxel under the pointer, and a drag takes it along.
    browser.mouse("Moved", point)
    before = browser.text("#position")
    for _ in range(4):
        browser.mouse("Wheel", point, deltaX=0, deltaY=-120, modifiers=CTRL)
    browser.settle()
    assert browser.text("#zoom-text") != "1×" and browser.text("#position") == before
    browser.drag(point, (point[0] - 60, point[1] + 40))
    assert browser.text("#position") == before


def test_the_keyboard_reads_pans_zooms_and_draws(browser):
    browser.open(saved(RAMP))
    browser.each("#reset", "node.focus()")
    browser.press("Tab", "ArrowLeft", "PageDown")
    browser.press("ArrowUp", modifiers=SHIFT)
    assert browser.text("#position").startswith("Marker: slice 7, row 10, column 24;")
    assert numbers(browser.text("#values")) == near([RAMP[7, 10, 24]])
    browser.press("+", "+")
    before = browser.look()
    browser.press("d")
    assert browser.text("#zoom-text") == "2×" and browser.look() != before
    browser.press("a")
    assert browser.look() == before
    browser.press("Enter", *["ArrowRight"] * 4, *["ArrowDown"] * 3, "Enter", "ArrowLeft")
    assert browser.text("#length") == "2.50 mm"
    browser.press("Escape")
    assert not browser.texts("#length")


def test_a_profile_measures_a_peak_a_wall_a_pore_and_a_tube(browser):
    volume, columns = torch.zeros(8, *PLANE), torch.arange(50.0)
    volume[4, 5] = 0.01 + 0.03 * (-((columns - 20) ** 2) / (2 * 3**2)).exp()
    volume[4, 10, 20:26], volume[4, 10, 26:] = 0.04, 0.02
    volume[4, 15], volume[4, 15, 30:33] = 0.03, 0
    volume[4, 25, 25:] = 0.03
    volume[4, 30, 10:12], volume[4, 30, 38:40] = 0.04, 0.035
    volume[4, 20, 4:46] = 0.03
    fbp = (volume + volume.roll(1, 2)) / 2
    browser.open(saved(volume, fbp=fbp, voxel=(2, 0.5, 0.5)))

    def widths(row):
        browser.drag(*(browser.point((row, column), PLANE) for column in (2, 47)), SHIFT)
        return browser.texts("#widths li")

    assert numbers(widths(5)[0]) == near([2.355 * 3 * 0.5])
    assert browser.text("#length") == "22.50 mm" and len(browser.texts("#plot polyline")) == 2
    labels = {*browser.texts("#plot text")}
    assert {"distance along the line (mm)", "attenuation per mm", "20", "0.03"} < labels
    browser.click("#copy")
    browser.send("Browser.grantPermissions", permissions=["clipboardReadWrite"])
    head, *rows = browser.value("navigator.clipboard.readText()").splitlines()
    table = dict(zip(head.split("\t"), np.loadtxt(rows).T, strict=True))
    assert table["result (per mm)"] == near(volume[4, 5, 2:48])
    assert table["FBP (per mm)"] == near(fbp[4, 5, 2:48])
    assert table["distance (mm)"] == near(columns[:46] / 2)
    assert table["x (mm)"] == near((columns[2:48] - 24.5) / 2)
    assert widths(10) == [
        f"{k}: the peak is 3.00 mm wide at half height." for k in ("result", "FBP")
    ]
    assert "dip is 1.50 mm" in widths(15)[0] and "no width" in widths(25)[0]
    assert numbers(widths(30)[0]) == near([1, 14.96]) and numbers(widths(20)[0]) == near([21])

    # The button serves in place of Shift, an end can be moved, and voxels need not be cubes.
    browser.click("#line")
    start, end, other = (
        browser.point(at, (8, 50), 1, (2, 0.5)) for at in [(1, 5), (4, 21), (1, 9)]
    )
    browser.drag(start, end)
    assert browser.text("#length") == "10.00 mm"
    browser.drag(end, other)
    assert browser.text("#length") == "2.00 mm"


def test_binned_and_skipped_cuts_are_named_and_read_in_the_right_place(browser):
    cuts = [Cut(0, 2, 3), Cut(0, 6, 3), Cut(1, 18, 2, 3), Cut(2, 25, 1)]
    browser.open(saved(RAMP, cuts))
    assert browser.texts("figcaption small") == [
        "2 of 12 slices; binned 3 × 3",
        "1 of 40 rows; binned 1 × 2; one slice in 3",
        "1 of 50 columns",
    ]
    assert "Cuts are skipped" in browser.text("#omitted")
    browser.mouse("Moved", browser.point((38, 47), PLANE))
    assert numbers(browser.text("#values")) == near([RAMP[6, 36:39, 45:48].mean()])
    assert "mean of 3 × 3 voxels" in browser.text("#position")
    focus(browser, 1)
    browser.press("ArrowUp")
    assert numbers(browser.text("#values")) == near([RAMP[6, 18, 24:26].mean()])
    assert re.search("slice 5, row 18.*read in slice 6", browser.text("#position"))


def test_the_controls_and_the_reading_stay_in_sight(browser):
    for shape, width, height in (((1, 300, 300), 1300, 600), ((16, 16, 16), 380, 640)):
        volume = torch.rand(shape)
        browser.open(saved(volume, fbp=volume, noise=volume, notes=["A note."] * 60), width, height)
        browser.each("figure:last-child canvas", "node.scrollIntoView()")
        bar, pane = browser.box("#bar"), browser.box("figure canvas", -1)
        assert bar["top"] >= 0 and bar["bottom"] <= pane["top"] and pane["bottom"] <= height
        assert pane["height"] > 250 and browser.value("scrollY") > 0
        for overflow in ("scrollWidth > node.clientWidth", "scrollHeight > node.clientHeight"):
            assert browser.each("#readout, #bar", f"node.{overflow}") == [False, False]


def test_a_thin_stack_fills_its_panes(browser):
    browser.open(saved(0.02 + 0.001 * torch.rand(8, 30, 400), window=(0, 0.03)))
    box = browser.box("figure canvas", 1)
    points = [(box["right"] - 20, y) for y in np.linspace(box["top"], box["bottom"] - 1, 20)]
    assert np.mean([red > 150 for red, *_ in browser.colours(points, 1)]) > 0.7
    assert "height stretched 16×" in browser.texts("figcaption small")[1]
    browser.drag((box["right"] - 20, box["top"] + 0.2 * box["height"]))
    assert browser.texts("figcaption span")[0] == "slice 1"


def test_the_noise_has_its_own_window_and_the_quality_its_table(browser):
    noise, rows = RAMP.flip(2) / 20, [("<b>noise", "0.001 per mm", ""), ("blur", "1 mm", "")]
    browser.open(saved(RAMP, fbp=RAMP, noise=noise, quality=rows, quality_note="<i>Of a sample."))
    assert browser.texts("#quality th") == ["figure", "this result"]
    assert browser.texts("#quality td") == ["<b>noise", "0.001 per mm", "blur", "1 mm"]
    assert browser.text("#quality p") == "<i>Of a sample."
    assert "noise and not bias" in browser.text("#about-noise")
    value, spread = re.match(r"result (\S+) ± (\S+) per mm", browser.text("#values")).groups()
    assert [float(value)] == near([RAMP[6, 20, 25]])
    assert float(spread) == pytest.approx(float(noise[6, 20, 25]), rel=0.05)
    before = browser.look()
    browser.click("#noise")
    browser.type("#level-number", "0.001")
    browser.type("#window-number", "0.004")
    ((grey, *_),) = browser.colours([browser.point((9, 9), PLANE)])
    assert grey == pytest.approx(255 * (float(noise[6, 9, 9]) + 0.001) / 0.004, abs=2)
    browser.click("#noise")
    assert browser.look() == before
    browser.drag(browser.point((5, 5), PLANE), browser.point((5, 40), PLANE), SHIFT)
    assert browser.texts("#plot polygon")
    assert "noise (per mm)" in browser.each("#table", "node.value")[0]


def test_a_series_has_a_time_slider(browser):
    cuts = choose_cuts(RAMP.shape, 3)
    frames = {number: pieces(cuts, RAMP * (1 + number)) for number in (8, 0, 4)}
    browser.open(saved(5 * RAMP, cuts, frames=frames, frame_count=9))
    assert browser.text("#time-text") == "frame 4" and not browser.texts("#swipe")
    assert "holds 3 of 9" in browser.text("#omitted")
    before = browser.look(2)
    browser.click("#time", 1)
    assert numbers(browser.text("#values")) == near([9 * RAMP[6, 20, 25], 8])
    assert browser.look(2) != before
