// The page's data, and the state of the viewer. An input changes `view` and calls `refresh`, which
// makes every control, pane and text follow it. Nothing else holds a setting.

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const rounded = (value, digits = 3) => String(Number(value.toPrecision(digits)));
const clamp = (value, low, high) => Math.min(high, Math.max(low, value));

const AXES = ["slice", "row", "column"];
const PER_UNIT = `per ${data.unit === "units" ? "unit" : data.unit}`;
const HAS_NOISE = "noise_window" in data;
const IS_VOLUME = data.shape[0] > 1;
// At the most, 16 voxels span a pane.
const MOST_ZOOM = Math.max(32, Math.max(...data.shape) / 16);

const panes = [];
const view = {};

function resetView() {
  const greys = ([low, high]) => ({ level: (low + high) / 2, width: high - low });
  Object.assign(view, {
    layer: "result", // The panes show the "result" or the "noise", and each has its own greys.
    greys: { result: greys(data.window), noise: HAS_NOISE && greys(data.noise_window) },
    frame: data.frames.length >> 1, // This counts the frames that the page holds.
    swipe: 0.5,
    zoom: 1,
    centre: data.shape.map((count) => count / 2), // This place is in the middle of each pane.
    marker: data.shape.map((count) => count >> 1), // The panes show the cuts through this voxel.
    pane: panes[0], // The marker's value is read from this pane.
    pointer: null, // While the pointer is over a pane, this has that pane and its last event.
    lineTool: false, // While this is on, a drag draws a line and does not pan.
    line: null, // A line has a pane, two ends, and is `open` while its end follows the marker.
  });
}

function refresh() {
  showControls();
  panes.forEach((pane) => pane.draw());
  showReadout();
  showProfile();
}

// The x, y and z of a voxel's centre. x grows with the column, and y falls with the row.
function positionOf(voxel) {
  const [z, y, x] = voxel.map((index, axis) => (index + data.origin[axis]) * data.voxel[axis]);
  return [data.corner[0] + x, data.corner[1] - y, data.corner[2] + z];
}

// A length, to a tenth of a voxel or better.
function lengthText(length) {
  const decimals = clamp(1 - Math.floor(Math.log10(Math.min(...data.voxel))), 0, 20);
  return length.toFixed(decimals).replace(/^-(?=[0.]*$)/, "");
}

// The largest of 1, 2, 5, 10, 20 and so on that is at most `most`.
function roundNumberBelow(most) {
  const power = 10 ** Math.floor(Math.log10(most));
  return power * ([5, 2].find((digit) => digit * power <= most) ?? 1);
}
