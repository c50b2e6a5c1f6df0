"use strict";

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const controls = Object.fromEntries(["level", "window", "zoom", "swipe"].map((id) => [id, byId(id)]));
const setting = (id) => Number(controls[id].value);
const rounded = (value) => String(Number(value.toPrecision(3)));

// The grey levels' sliders count in default windows. They are finest near the default, and reach every value.
const [bottom, span] = [data.window[0], data.window[1] - data.window[0]];
const level = () => bottom + span * (0.5 + Math.sinh(setting("level")));
const width = () => span * 2 ** setting("window");

const LARGEST = 4095;
const valueOf = (picture, number) => picture.middle + picture.scale * Math.sinh(picture.low + picture.step * number);

// Three bytes hold two numbers.
function numbers(picture) {
  if (!picture.decoded) {
    const bytes = atob(picture.numbers);
    picture.decoded = Uint16Array.from({ length: picture.shape[0] * picture.shape[1] }, (_, k) => {
      const first = k + (k >> 1);
      return ((bytes.charCodeAt(first) | (bytes.charCodeAt(first + 1) << 8)) >> (4 * (k & 1))) & LARGEST;
    });
  }
  return picture.decoded;
}

function painted(picture, colour, canvas = document.createElement("canvas")) {
  [canvas.height, canvas.width] = picture.shape;
  const image = new ImageData(canvas.width, canvas.height).data.fill(255);
  const values = Float64Array.from({ length: LARGEST + 1 }, (_, number) => valueOf(picture, number));
  numbers(picture).forEach((number, k) => colour(values[number], image, 4 * k));
  canvas.getContext("2d").putImageData(new ImageData(image, canvas.width), 0, 0);
  return canvas;
}

function greys() {
  const [black, range] = [level() - width() / 2, width()];
  return (value, image, k) => {
    image[k] = image[k + 1] = image[k + 2] = (255 * (value - black)) / range;
  };
}

function blueToRed(limit) {
  return (value, image, k) => {
    image[k] = 255 * (1 + value / limit);
    image[k + 1] = 255 * (1 - Math.abs(value) / limit);
    image[k + 2] = 255 * (1 - value / limit);
  };
}

// Shows cuts in one direction: the result and, left of the swipe, the FBP that has this label.
class Pane {
  constructor(cuts, label) {
    const axis = cuts[0].axis;
    const figure = byId("pane").content.firstElementChild.cloneNode(true);
    byId("panes").append(figure);
    [this.canvas, this.caption, this.slider, this.readout] = figure.querySelectorAll("canvas, span, input, output");
    this.name = ["slice", "row", "column"][axis];
    Object.assign(this, { cuts, label, hasFbp: "fbp" in cuts[0] });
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

  // Where the FBP ends, in CSS pixels.
  get split() {
    return this.hasFbp ? setting("swipe") * this.canvas.clientWidth : 0;
  }

  reset() {
    this.slider.value = this.middle;
    this.centre = { x: 0.5, y: 0.5 };
  }

  grab(event) {
    this.canvas.setPointerCapture(event.pointerId);
    this.swiping = this.hasFbp && Math.abs(event.offsetX - this.split) < 10;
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
    const picture = event.offsetX < this.split ? this.cut.fbp : this.cut.result;
    const [rows, columns] = picture.shape;
    const row = Math.floor(((event.offsetY - top) / height) * rows);
    const column = Math.floor(((event.offsetX - left) / width) * columns);
    const inside = row >= 0 && row < rows && column >= 0 && column < columns;
    this.readout.textContent = inside ? rounded(valueOf(picture, numbers(picture)[row * columns + column])) : "";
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
    const split = this.split;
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
    Object.assign(pen, { fillStyle: "#ffd24a", font: "13px system-ui", strokeStyle: "black", lineWidth: 3, lineJoin: "round" });
    const write = (...words) => [pen.strokeText(...words), pen.fillText(...words)];
    if (this.hasFbp) {
      pen.fillRect(split - 0.5, 0, 1, side);
      write(this.label, split - 8 - pen.measureText(this.label).width, 18);
      write("result", split + 8, 18);
    }
    const most = side / 4 / scale;
    const power = 10 ** Math.floor(Math.log10(most));
    const length = power * ([5, 2].find((digit) => digit * power <= most) ?? 1);
    pen.fillRect(12, side - 16, length * scale, 4);
    this.canvas.ariaLabel = `${rounded(length)} ${data.unit}`;
    write(this.canvas.ariaLabel, 12, side - 22);
  }
}

function refresh(how) {
  controls.level.nextSibling.textContent = rounded(level());
  controls.window.nextSibling.textContent = rounded(width());
  controls.zoom.nextSibling.textContent = `${rounded(2 ** setting("zoom"))}×`;
  panes.forEach((pane) => pane[how]());
}

function reset() {
  const pictures = panes.flatMap((pane) => pane.cuts.flatMap((cut) => [cut.result, cut.fbp ?? cut.result]));
  const reach = Math.max(2, ...pictures.map((picture) => (valueOf(picture, LARGEST) - bottom) / span));
  Object.assign(controls.level, { min: -1, max: Math.asinh(reach), value: 0 });
  Object.assign(controls.window, { min: -6, max: Math.log2(2 * reach), value: 0 });
  controls.zoom.value = 0;
  controls.swipe.value = 0.5;
  panes.forEach((pane) => pane.reset());
  refresh("paint");
}

function append(parent, tag, text) {
  byId(parent).append(Object.assign(document.createElement(tag), { textContent: text }));
}

function showTexts() {
  const count = data.warnings.length;
  document.title = byId("title").textContent = data.title;
  const [heading, fit] = byId("verdict").children;
  const doubted = !count && !data.fits_well;
  byId("verdict").className = count ? "warned" : doubted ? "unproven" : "";
  heading.textContent = `${count || "No"} warning${count === 1 ? "" : "s"}` + (doubted ? `, but ${data.fit}` : "");
  if (!doubted) fit.textContent = `${data.fit[0].toUpperCase()}${data.fit.slice(1)}.`;
  else if (data.residual) fit.textContent = "Some pattern is usual in a real scan. The residual below tells what this one may mean.";
  for (const list of ["warnings", "notes"]) data[list].forEach((text) => append(list, "li", text));
  for (const [name, value] of Object.entries(data.facts)) {
    append("facts", "dt", name);
    append("facts", "dd", value);
  }
  byId("command").textContent = data.command;
}

function showResidual(residual) {
  painted(residual, blueToRed(residual.scale), byId("residual"));
  byId("fit").querySelectorAll("span").forEach((end) => (end.textContent = rounded(residual.scale)));
  for (const [look, meaning, share] of data.patterns) {
    const row = byId("patterns").insertRow();
    for (const text of [look, meaning, share === null ? "" : `${Math.round(100 * share)}%`]) row.insertCell().textContent = text;
  }
}

function showChange([step, size, picture]) {
  const card = byId("change").content.firstElementChild.cloneNode(true);
  const [canvas, name, words, scale] = card.children;
  [name.textContent, words.textContent] = [step, `${size}.`];
  if (picture) {
    painted(picture, blueToRed(picture.scale), canvas);
    scale.textContent = `Full colour is ±${rounded(picture.scale)}.`;
  }
  byId("changes").append(card);
}

function showCurve({ attenuation, thickness, line_integral: measured }) {
  const card = byId("curve").content.firstElementChild.cloneNode(true);
  const [plot, name, axes] = card.children;
  const [longest, deepest] = [thickness.at(-1), measured.at(-1)];
  const point = (length, value) => `${(100 * length) / longest},${60 - (60 * value) / deepest}`;
  plot.children[0].setAttribute("points", `${point(0, 0)} ${point(deepest / attenuation, deepest)}`);
  plot.children[1].setAttribute("points", thickness.map((length, k) => point(length, measured[k])).join(" "));
  name.textContent = `${rounded(attenuation)} per ${data.unit}`;
  axes.textContent = `Across: 0 to ${rounded(longest)} ${data.unit}. Up: 0 to ${rounded(deepest)}.`;
  byId("curves").append(card);
}

function uncorrectedPane({ cut, binning, picture }) {
  const label = "uncorrected FBP" + (binning > 1 ? `, binned ${binning} × ${binning}` : "");
  return new Pane([{ ...data.cuts[cut], fbp: picture }], label);
}

showTexts();
data.changes.forEach(showChange);
data.curves.forEach(showCurve);
byId("materials").hidden = !data.curves.length;
if (data.residual) showResidual(data.residual);
byId("fit").hidden = !data.residual;
byId("steps").hidden = !data.changes.length;
byId("check").hidden = !data.uncorrected;
const paneAcross = (axis) => new Pane(data.cuts.filter((cut) => cut.axis === axis), "FBP");
const panes = [paneAcross(0)];
if (data.uncorrected) panes.push(uncorrectedPane(data.uncorrected));
if (data.shape[0] >= 8) panes.push(paneAcross(1), paneAcross(2)); // Fewer slices would show as a line.
byId("panes").classList.toggle("four", panes.length === 4);
controls.swipe.parentNode.hidden = !panes.some((pane) => pane.hasFbp);
controls.level.oninput = controls.window.oninput = () => refresh("paint");
controls.zoom.oninput = controls.swipe.oninput = window.onresize = () => refresh("draw");
byId("reset").onclick = reset;
reset();
