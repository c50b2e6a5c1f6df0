"use strict";

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const controls = Object.fromEntries(["level", "window", "zoom", "swipe"].map((id) => [id, byId(id)]));
const setting = (id) => Number(controls[id].value);
const rounded = (value) => String(Number(value.toPrecision(3)));
const hasFbp = "fbp" in data.cuts[0];

// The sliders count in default windows, from that window's bottom.
const [bottom, span] = [data.window[0], data.window[1] - data.window[0]];

function numbers(picture) {
  if (!picture.decoded) {
    const bytes = Uint8Array.from(atob(picture.numbers), (character) => character.charCodeAt(0));
    picture.decoded = picture.bytes === 2 ? new Uint16Array(bytes.buffer) : bytes;
  }
  return picture.decoded;
}

function painted(picture, colour, canvas = document.createElement("canvas")) {
  [canvas.height, canvas.width] = picture.shape;
  const image = new ImageData(canvas.width, canvas.height).data.fill(255);
  numbers(picture).forEach((number, k) => colour(picture.low + picture.step * number, image, 4 * k));
  canvas.getContext("2d").putImageData(new ImageData(image, canvas.width), 0, 0);
  return canvas;
}

function greys() {
  const width = span * setting("window");
  const black = bottom + span * setting("level") - width / 2;
  return (value, image, k) => {
    image[k] = image[k + 1] = image[k + 2] = (255 * (value - black)) / width;
  };
}

class Pane {
  constructor(axis) {
    const figure = byId("pane").content.firstElementChild.cloneNode(true);
    byId("panes").append(figure);
    [this.canvas, this.caption, this.slider, this.readout] = figure.querySelectorAll("canvas, span, input, output");
    this.name = ["slice", "row", "column"][axis];
    this.cuts = data.cuts.filter((cut) => cut.axis === axis);
    this.extent = [0, 1, 2].filter((k) => k !== axis).map((k) => data.shape[k] * data.voxel[k]);
    this.slider.max = this.cuts.length - 1;
    this.slider.hidden = this.cuts.length === 1;
    this.slider.ariaLabel = this.name;
    this.slider.oninput = () => this.paint();
    const away = this.cuts.map((cut) => Math.abs(cut.at - (data.shape[axis] >> 1)));
    this.middle = away.indexOf(Math.min(...away));
    this.canvas.onpointerdown = (event) => this.grab(event);
    this.canvas.onpointermove = (event) => this.follow(event);
    this.canvas.onwheel = (event) => {
      if (!event.ctrlKey) return;
      event.preventDefault();
      controls.zoom.value = setting("zoom") - Math.sign(event.deltaY) / 4;
      refresh("draw");
    };
  }

  get cut() {
    return this.cuts[this.slider.value];
  }

  // Where the picture lies on the canvas, in CSS pixels, and how many of those make a unit.
  get place() {
    const side = this.canvas.clientWidth;
    const scale = (side / Math.max(...this.extent)) * 2 ** setting("zoom");
    const [height, width] = this.extent.map((length) => length * scale);
    return { side, scale, width, height, left: side / 2 - this.centre.x * width, top: side / 2 - this.centre.y * height };
  }

  reset() {
    this.slider.value = this.middle;
    this.centre = { x: 0.5, y: 0.5 };
  }

  grab(event) {
    this.canvas.setPointerCapture(event.pointerId);
    this.swiping = hasFbp && Math.abs(event.offsetX - setting("swipe") * this.place.side) < 10;
    this.last = event;
  }

  follow(event) {
    const { side, left, top, width, height } = this.place;
    const within = (share) => Math.min(1, Math.max(0, share));
    if (this.canvas.hasPointerCapture(event.pointerId)) {
      if (this.swiping) controls.swipe.value = event.offsetX / side;
      else {
        this.centre.x = within(this.centre.x - (event.clientX - this.last.clientX) / width);
        this.centre.y = within(this.centre.y - (event.clientY - this.last.clientY) / height);
      }
      this.last = event;
      return refresh("draw");
    }
    const picture = event.offsetX < setting("swipe") * side ? this.cut.fbp : this.cut.result;
    const [rows, columns] = picture.shape;
    const row = Math.floor(((event.offsetY - top) / height) * rows);
    const column = Math.floor(((event.offsetX - left) / width) * columns);
    const inside = row >= 0 && row < rows && column >= 0 && column < columns;
    this.readout.textContent = inside ? rounded(picture.low + picture.step * numbers(picture)[row * columns + column]) : "";
  }

  paint() {
    this.layers = [this.cut.result, this.cut.fbp].map((picture) => picture && painted(picture, greys()));
    this.caption.textContent = data.shape[0] > 1 ? `${this.name} ${this.cut.at}` : "";
    this.draw();
  }

  draw() {
    const { side, scale, left, top, width, height } = this.place;
    this.canvas.width = this.canvas.height = Math.round(side * devicePixelRatio);
    const pen = this.canvas.getContext("2d");
    const split = setting("swipe") * side;
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.fillStyle = "#16181d";
    pen.fillRect(0, 0, side, side);
    pen.imageSmoothingEnabled = width < 2 * this.layers[0].width;
    pen.drawImage(this.layers[0], left, top, width, height);
    if (split > 0) {
      pen.save();
      pen.rect(0, 0, split, side);
      pen.clip();
      pen.drawImage(this.layers[1], left, top, width, height);
      pen.restore();
    }
    Object.assign(pen, { fillStyle: "#ffd24a", font: "13px system-ui", shadowColor: "black", shadowBlur: 3 });
    if (hasFbp) {
      pen.fillRect(split - 0.5, 0, 1, side);
      pen.fillText("FBP", split - 8 - pen.measureText("FBP").width, 18);
      pen.fillText("result", split + 8, 18);
    }
    const most = side / 4 / scale;
    const power = 10 ** Math.floor(Math.log10(most));
    const length = power * ([5, 2].find((digit) => digit * power <= most) ?? 1);
    pen.fillRect(12, side - 16, length * scale, 4);
    this.canvas.ariaLabel = `${rounded(length)} ${data.unit}`;
    pen.fillText(this.canvas.ariaLabel, 12, side - 22);
  }
}

function refresh(how) {
  controls.level.nextSibling.textContent = rounded(bottom + span * setting("level"));
  controls.window.nextSibling.textContent = rounded(span * setting("window"));
  controls.zoom.nextSibling.textContent = `${rounded(2 ** setting("zoom"))}×`;
  panes.forEach((pane) => pane[how]());
}

function reset() {
  Object.assign(controls.level, { min: -0.5, max: 2, value: 0.5 });
  Object.assign(controls.window, { min: 0.01, max: 3, value: 1 });
  controls.zoom.value = 0;
  controls.swipe.value = hasFbp ? 0.5 : 0;
  panes.forEach((pane) => pane.reset());
  refresh("paint");
}

function append(parent, tag, text) {
  byId(parent).append(Object.assign(document.createElement(tag), { textContent: text }));
}

function showTexts() {
  const count = data.warnings.length;
  document.title = byId("title").textContent = data.title;
  byId("verdict").classList.toggle("warned", count > 0);
  byId("verdict").firstChild.textContent = `${count || "No"} warning${count === 1 ? "" : "s"}`;
  for (const list of ["warnings", "notes"]) data[list].forEach((text) => append(list, "li", text));
  for (const [name, value] of Object.entries(data.facts)) {
    append("facts", "dt", name);
    append("facts", "dd", value);
  }
  byId("command").textContent = data.command;
}

function showResidual(residual) {
  const limit = -residual.low;
  const blueToRed = (value, image, k) => {
    image[k] = 255 * (1 + value / limit);
    image[k + 1] = 255 * (1 - Math.abs(value) / limit);
    image[k + 2] = 255 * (1 - value / limit);
  };
  painted(residual, blueToRed, byId("residual"));
  byId("fit").querySelectorAll("span").forEach((end) => (end.textContent = rounded(limit)));
}

showTexts();
if (data.residual) showResidual(data.residual);
else byId("fit").hidden = true;
const panes = [...new Set(data.cuts.map((cut) => cut.axis))].map((axis) => new Pane(axis));
controls.swipe.parentNode.hidden = !hasFbp;
controls.level.oninput = controls.window.oninput = () => refresh("paint");
controls.zoom.oninput = controls.swipe.oninput = window.onresize = () => refresh("draw");
byId("reset").onclick = reset;
reset();
