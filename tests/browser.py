"""Work a page in Chromium with real input events, through its DevTools protocol on two pipes."""

import base64
import json
import os
import select
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

PROGRAM = next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
)
needs_browser = pytest.mark.skipif(PROGRAM is None, reason="install Chromium to test report.html")
CTRL, SHIFT = 2, 8
_KEY_CODES = {"Tab": 9, "Enter": 13, "End": 35, "Home": 36, "ArrowLeft": 37, "ArrowRight": 39}


@contextmanager
def launched(profile):
    offline = ("background-networking", "component-update", "sync", "quic", "gpu")
    flags = [f"--disable-{name}" for name in offline] + ["--no-sandbox"] * (os.geteuid() == 0)
    flags += ["--headless", "--no-first-run", f"--user-data-dir={profile}"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", "--remote-debugging-pipe", "about:blank"]
    # Without its cache of whole pages, Back loads a page anew and restores its controls.
    flags += ["--disable-features=BackForwardCache"]
    # Chromium reads commands from descriptor 3, and answers on descriptor 4.
    command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh", PROGRAM, *flags]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            yield Browser(process)
        finally:
            process.terminate()


class Browser:
    """One tab. A script's error, a breach of the page's policy or a request fails the test."""

    def __init__(self, process):
        self._process, self._unread, self._count, self._session = process, b"", 0, {}
        self._loaded = False
        target = self.send("Target.createTarget", url="about:blank")
        self._session = self.send("Target.attachToTarget", flatten=True, **target)
        for domain in ("Page", "Runtime", "Log", "Network"):
            self.send(f"{domain}.enable")
        self.send("Emulation.setFocusEmulationEnabled", enabled=True)

    def send(self, method, **params):
        self._count += 1
        message = {"id": self._count, "method": method, "params": params, **self._session}
        self._process.stdin.write(json.dumps(message).encode() + b"\0")
        self._process.stdin.flush()
        while (answer := self._receive()).get("id") != self._count:
            pass
        assert "error" not in answer, answer
        return answer["result"]

    def _receive(self):
        while b"\0" not in self._unread:
            assert select.select([self._process.stdout], [], [], 120)[0], "Chromium is silent"
            more = os.read(self._process.stdout.fileno(), 1 << 20)
            assert more, "Chromium has ended"
            self._unread += more
        text, _, self._unread = self._unread.partition(b"\0")
        message = json.loads(text)
        method, params = message.get("method"), message.get("params")
        assert method != "Runtime.exceptionThrown", params
        assert method != "Log.entryAdded" or params["entry"]["level"] != "error", params
        if method == "Network.requestWillBeSent":
            assert params["request"]["url"].startswith(("file:", "data:")), params
        self._loaded |= method == "Page.loadEventFired"
        return message

    def _load(self, method, **params):
        self._loaded = False
        self.send(method, **params)
        while not self._loaded:
            self._receive()
        self.settle()

    def open(self, path, width=1300, height=1000):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.send("Emulation.setDeviceMetricsOverride", **size)
        self._load("Page.navigate", url=Path(path).absolute().as_uri())

    def back(self):
        history = self.send("Page.getNavigationHistory")
        entry = history["entries"][history["currentIndex"] - 1]
        self._load("Page.navigateToHistoryEntry", entryId=entry["id"])

    def settle(self):
        self.value("new Promise((done) => requestAnimationFrame(() => setTimeout(done)))")

    def value(self, script):
        how = {"returnByValue": True, "awaitPromise": True}
        answer = self.send("Runtime.evaluate", expression=script, **how)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def each(self, selector, script):
        """What the script gives for each `node` that matches."""
        nodes = f"[...document.querySelectorAll({json.dumps(selector)})]"
        return self.value(f"{nodes}.map((node) => {script})")

    def texts(self, selector):
        """The texts of those nodes that are not hidden."""
        found = self.each(selector, "node.checkVisibility() ? node.textContent : null")
        return [text for text in found if text is not None]

    def text(self, selector):
        return " ".join(self.texts(selector))

    def box(self, selector, number=0):
        return self.each(selector, "node.getBoundingClientRect().toJSON()")[number]

    def mouse(self, kind, point, **more):
        self.send("Input.dispatchMouseEvent", type=f"mouse{kind}", x=point[0], y=point[1], **more)

    def drag(self, start, end=None, modifiers=0):
        """Without an end, it is a click."""
        held = {"button": "left", "modifiers": modifiers}
        self.mouse("Pressed", start, clickCount=1, **held)
        if end:
            self.mouse("Moved", end, buttons=1, **held)
        self.mouse("Released", end or start, clickCount=1, **held)

    def click(self, selector, share=0.5, number=0):
        """Click so far along the node, which moves a slider there."""
        box = self.box(selector, number)
        along = min(max(share * box["width"], 1), box["width"] - 1)
        self.drag((box["left"] + along, box["top"] + box["height"] / 2))

    def press(self, *keys, modifiers=0):
        for key in keys:
            text = {"Enter": "\r"}.get(key, key if len(key) == 1 else "")
            event = {"key": key, "windowsVirtualKeyCode": _KEY_CODES.get(key, 0)}
            event |= {"modifiers": modifiers}
            self.send("Input.dispatchKeyEvent", type="keyDown", text=text, **event)
            self.send("Input.dispatchKeyEvent", type="keyUp", **event)

    def type(self, selector, text):
        """Replace what a field holds."""
        self.each(selector, "[node.focus(), node.select()]")
        self.press(*text, "Enter")

    def screenshot(self, path):
        Path(path).write_bytes(base64.b64decode(self.send("Page.captureScreenshot")["data"]))

    # The rest is for a report whose panes are neither zoomed nor stretched.

    def point(self, voxel, counts, pane=0, sizes=(1, 1)):
        """Where the centre of a voxel, given down and across, is in the window."""
        box = self.box("figure canvas", pane)
        scale = min(box["height"] / counts[0] / sizes[0], box["width"] / counts[1] / sizes[1])
        y, x = ((voxel[k] + 0.5 - counts[k] / 2) * sizes[k] * scale for k in (0, 1))
        return box["left"] + box["width"] / 2 + x, box["top"] + box["height"] / 2 + y

    def colours(self, points, pane=0):
        """The red, green and blue that a pane has at those points of the window."""
        box = self.box("figure canvas", pane)
        own = json.dumps([(x - box["left"], y - box["top"]) for x, y in points])
        read = "[...node.getContext('2d').getImageData(x, y, 1, 1).data.slice(0, 3)]"
        canvas = f"document.querySelectorAll('figure canvas')[{pane}]"
        return self.value(f"((node) => {own}.map(([x, y]) => {read}))({canvas})")

    def look(self, pane=0):
        return self.value(f"document.querySelectorAll('figure canvas')[{pane}].toDataURL()")
