// What is drawn over a pane's picture: the swipe, the scale bar, the marker and the line.

const YELLOW = "#ffd24a";
const BLUE = "#3ab8ff";
const PINK = "#ff6ec7";

function drawOverlay(pane, pen) {
  Object.assign(pen, { font: "13px system-ui", lineJoin: "round" });
  drawLabels(pane, pen);
  drawMarker(pane, pen);
  if (view.line?.pane === pane) drawLine(pane, pen);
}

// Text and lines get a black rim, which shows them on any grey.
function write(pen, text, x, y, colour = YELLOW) {
  Object.assign(pen, { fillStyle: colour, strokeStyle: "black", lineWidth: 3 });
  pen.strokeText(text, x, y);
  pen.fillText(text, x, y);
}

function strokeTwice(pen, colour) {
  for (const [strokeStyle, lineWidth] of [["#000a", 3], [colour, 1.5]]) {
    Object.assign(pen, { strokeStyle, lineWidth }).stroke();
  }
}

function drawLabels(pane, pen) {
  const [[height, width], split] = [pane.size, pane.split];
  if (pane.hasSwipe) {
    write(pen, pane.label, split - 8 - pen.measureText(pane.label).width, 18);
    write(pen, "result", split + 8, 18);
    pen.fillRect(split - 0.5, 0, 1, height);
  }
  if (view.layer === "noise") write(pen, "noise, not bias", 12, 18);
  const pixelsPerUnit = pane.scale[1] / data.voxel[pane.axes[1]];
  const length = roundNumberBelow(Math.min(width, Math.max(height, 400)) / 4 / pixelsPerUnit);
  const text = `${rounded(length)} ${data.unit}`;
  write(pen, text, 12, height - 22);
  pen.fillRect(12, height - 16, length * pixelsPerUnit, 4);
  pane.canvas.ariaLabel = `Picture of a ${AXES[pane.axis]}, with a scale bar of ${text}`;
}

// The cross leaves its own voxel free. It is dashed if that voxel is not in the shown cut.
function drawMarker(pane, pen) {
  const [y, x] = pane.centreOf(pane.inPlane(view.marker));
  const [down, across] = pane.scale.map((scale) => 4 + scale / 2);
  pen.beginPath();
  for (const side of [-1, 1]) {
    pen.moveTo(x + side * across, y);
    pen.lineTo(x + side * (across + 14), y);
    pen.moveTo(x, y + side * down);
    pen.lineTo(x, y + side * (down + 14));
  }
  pen.setLineDash(pane.cut.at === view.marker[pane.axis] ? [] : [3, 3]);
  strokeTwice(pen, BLUE);
  pen.setLineDash([]);
}

function drawLine(pane, pen) {
  const ends = view.line.ends.map((voxel) => pane.centreOf(voxel));
  pen.beginPath();
  ends.forEach(([y, x]) => pen.lineTo(x, y));
  ends.forEach(([y, x]) => pen.rect(x - 3, y - 3, 6, 6));
  strokeTwice(pen, PINK);
  const [y, x] = ends[1];
  const text = `${lengthText(lengthOf(view.line))} ${data.unit}`;
  const left = Math.min(x + 8, pane.size[1] - pen.measureText(text).width - 4);
  write(pen, text, left, Math.max(14, y - 10), PINK);
}
