// What the pointer and the keyboard do in a pane.

const REACH = 8; // A press within so many CSS pixels grabs the swipe or an end of the line.
const SLIP = 3; // A press that moves by no more CSS pixels is a click.
const ARROWS = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] };
const PANS = { w: [-1, 0], s: [1, 0], a: [0, -1], d: [0, 1] };
const ZOOMS = { "+": 1, "=": 1, "-": -1 };
const PAGES = { PageUp: -1, PageDown: 1 };

const distance = (first, second) => Math.hypot(first[0] - second[0], first[1] - second[1]);

// Move what the pane shows by so many voxels. The other panes follow along the axes they share.
function pan(pane, voxels) {
  pane.axes.forEach((axis, k) => {
    view.centre[axis] = clamp(view.centre[axis] + voxels[k], 0, data.shape[axis]);
  });
}

// Zoom so that what is at this point of the canvas stays there.
function zoomAt(pane, point, zoom) {
  const before = pane.fromCanvas(point);
  view.zoom = clamp(zoom, 1, MOST_ZOOM);
  pan(pane, pane.fromCanvas(point).map((after, k) => before[k] - after));
  // Along the third axis, the other panes keep the shown cut in sight.
  view.centre[pane.axis] = view.marker[pane.axis] + 0.5;
  if (view.zoom === 1) view.centre = data.shape.map((count) => count / 2);
}

// Zoom about the marker or, if that is out of sight, about the middle of the pane.
function zoomAtMarker(pane, zoom) {
  const point = pane.centreOf(pane.inPlane(view.marker));
  const isSeen = point.every((at, k) => at >= 0 && at <= pane.size[k]);
  zoomAt(pane, isSeen ? point : pane.size.map((pixels) => pixels / 2), zoom);
}

// Pan along those of the volume's axes until every pane shows the marker.
function revealMarker(axes) {
  for (const pane of panes) {
    const point = pane.centreOf(pane.inPlane(view.marker));
    const beyond = point.map((at, k) => (at - clamp(at, 0, pane.size[k])) / pane.scale[k]);
    const margin = (k) => (Math.sign(beyond[k]) * pane.size[k]) / 8 / pane.scale[k];
    pan(pane, beyond.map((voxels, k) => (axes.includes(pane.axes[k]) ? voxels + margin(k) : 0)));
  }
}

function mark(pane, voxel) {
  view.marker = pane.inVolume(pane.nearestHeld(voxel));
  view.pane = pane;
  if (view.line?.open && view.line.pane === pane) view.line.ends[1] = pane.inPlane(view.marker);
}

function showCut(pane, index) {
  view.marker[pane.axis] = pane.cuts[clamp(index, 0, pane.cuts.length - 1)].at;
  view.pane = pane;
  revealMarker([pane.axis]);
}

// Choose what a drag from this point does. Returns the function that follows the pointer.
function dragFrom(pane, start, drawsLine) {
  const voxelAt = (point) => pane.nearestHeld(pane.voxelAt(point));
  const ends = view.line?.pane === pane ? view.line.ends : [];
  const end = ends.findIndex((voxel) => distance(pane.centreOf(voxel), start) < REACH);
  if (drawsLine) return (point) => (view.line = { pane, ends: [start, point].map(voxelAt) });
  if (end >= 0) return (point) => (ends[end] = voxelAt(point));
  if (pane.hasSwipe && Math.abs(start[1] - pane.split) < REACH) {
    return (point) => (view.swipe = clamp(point[1] / pane.size[1], 0, 1));
  }
  const held = pane.fromCanvas(start);
  return (point) => pan(pane, pane.fromCanvas(point).map((at, k) => held[k] - at));
}

function listenToPointer(pane) {
  const canvas = pane.canvas;
  let press = null;
  canvas.onpointerdown = (event) => {
    if (event.button !== 0) return;
    canvas.setPointerCapture(event.pointerId);
    view.pointer = { pane, event };
    const start = pane.pointOf(event);
    press = { start, drag: dragFrom(pane, start, event.shiftKey || view.lineTool), moved: false };
  };
  canvas.onpointermove = (event) => {
    view.pointer = { pane, event };
    if (!press) return showReadout();
    press.moved ||= distance(press.start, pane.pointOf(event)) > SLIP;
    if (press.moved) press.drag(pane.pointOf(event));
    refresh();
  };
  canvas.onpointerup = () => {
    if (press?.moved) view.lineTool = false;
    else if (press && pane.holds(pane.voxelAt(press.start))) {
      mark(pane, pane.voxelAt(press.start));
      revealMarker([0, 1, 2]);
    }
    press = null;
    refresh();
  };
  canvas.onpointercancel = () => (press = null);
  canvas.onpointerleave = () => {
    view.pointer = null;
    showReadout();
  };
  canvas.onwheel = (event) => {
    if (!event.ctrlKey && !event.metaKey) return;
    event.preventDefault();
    // A wheel's notch is one step. A touchpad sends many small ones.
    const steps = event.deltaMode ? Math.sign(event.deltaY) : clamp(event.deltaY / 25, -1, 1);
    zoomAt(pane, pane.pointOf(event), view.zoom * 2 ** (-steps / 4));
    refresh();
  };
}

// Returns whether the key means anything in a pane.
function pressKey(pane, { key, shiftKey }) {
  const [marker, letter] = [pane.inPlane(view.marker), key.toLowerCase()];
  if (key in ARROWS) {
    mark(pane, marker.map((index, k) => index + ARROWS[key][k] * (shiftKey ? 10 : 1)));
    revealMarker([0, 1, 2]);
  } else if (letter in PANS) {
    pan(pane, PANS[letter].map((sign, k) => (sign * pane.size[k]) / 8 / pane.scale[k]));
  } else if (key in ZOOMS) zoomAtMarker(pane, view.zoom * 2 ** (ZOOMS[key] / 2));
  else if (key in PAGES) showCut(pane, pane.index + PAGES[key]);
  else if (key === "Enter" && view.line?.open && view.line.pane === pane) view.line.open = false;
  else if (key === "Enter") view.line = { pane, ends: [marker, marker], open: true };
  else if (key === "Escape") Object.assign(view, { line: null, lineTool: false });
  else return false;
  return true;
}

function listenToKeyboard(pane) {
  pane.canvas.onkeydown = (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey || !pressKey(pane, event)) return;
    event.preventDefault();
    // The readout follows the marker again, wherever the pointer was left.
    Object.assign(view, { pane, pointer: null });
    refresh();
  };
  // A screen reader speaks the readout only while a pane has the focus.
  pane.canvas.onfocus = () => {
    byId("readout").ariaLive = "polite";
    view.pane = pane;
    showReadout();
  };
  pane.canvas.onblur = () => (byId("readout").ariaLive = "off");
  pane.slider.oninput = () => {
    showCut(pane, Number(pane.slider.value));
    refresh();
  };
}
