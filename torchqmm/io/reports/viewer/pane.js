// A pane shows the cuts in one direction: the result and, left of the swipe, an FBP.
// Its pairs of numbers run down and then across.

// A cut that is over so many times as wide as it is high is a strip, and is stretched towards that.
const STRIP = 3;
const LOWEST = 120; // A pane is at least so many CSS pixels high.

class Pane {
  // `uncorrected` is a picture and its binning, which take the place of the cut's FBP.
  constructor(cuts, uncorrected = null) {
    const figure = byId("pane").content.firstElementChild.cloneNode(true);
    byId("panes").append(figure);
    const [canvas, caption, slider, remark] = figure.querySelectorAll("canvas, span, input, small");
    Object.assign(this, { cuts, uncorrected, figure, canvas, caption, slider, remark });
    this.axis = cuts[0].axis;
    this.axes = [0, 1, 2].filter((axis) => axis !== this.axis);
    this.counts = this.inPlane(data.shape);
    this.extent = this.axes.map((axis) => data.shape[axis] * data.voxel[axis]);
    this.label = uncorrected ? "uncorrected FBP" : "FBP";
    this.isStrip = this.axis > 0 && this.extent[1] > STRIP * this.extent[0];
    this.paintings = {};
    figure.classList.toggle("strip", this.isStrip);
    Object.assign(slider, { max: cuts.length - 1, hidden: cuts.length === 1 });
    slider.ariaLabel = AXES[this.axis];
  }

  // Of three numbers for the volume's axes, the two that lie in this pane.
  inPlane(triple) {
    return this.axes.map((axis) => triple[axis]);
  }

  // The slice, row and column of a voxel of the shown cut.
  inVolume(voxel) {
    return [...voxel.slice(0, this.axis), this.cut.at, ...voxel.slice(this.axis)];
  }

  // The number of the cut that is nearest to the marker.
  get index() {
    const away = this.cuts.map((cut) => Math.abs(cut.at - view.marker[this.axis]));
    return away.indexOf(Math.min(...away));
  }

  get cut() {
    return this.cuts[this.index];
  }

  // The shown cut's `result`, and its `fbp` and `noise` if it has them.
  get layers() {
    const cut = this.cut;
    const [fbp, binning] = [this.uncorrected?.picture ?? cut.fbp, this.uncorrected?.binning];
    return {
      result: new Layer(cut.frames?.[view.frame] ?? cut.result, cut),
      fbp: fbp && new Layer(fbp, cut, binning),
      noise: cut.noise && new Layer(cut.noise, cut),
    };
  }

  get hasSwipe() {
    return view.layer === "result" && Boolean(this.uncorrected ?? this.cuts[0].fbp);
  }

  // Where the FBP ends, in CSS pixels.
  get split() {
    return this.hasSwipe ? view.swipe * this.size[1] : 0;
  }

  // How many times too high a strip is drawn. Zooming in makes that needless.
  get stretch() {
    const most = Math.floor(this.extent[1] / this.extent[0] / STRIP / view.zoom);
    return this.isStrip ? Math.max(1, most) : 1;
  }

  // Take the height that the picture needs at this width, up to `most`.
  fit(most) {
    const width = this.canvas.clientWidth || 300;
    const needed = (width * this.extent[0]) / this.extent[1];
    const height = Math.round(clamp(this.isStrip ? width / STRIP : needed, LOWEST, most));
    this.canvas.style.height = `${height}px`;
    this.size = [height, width];
  }

  // How many CSS pixels a voxel takes.
  get scale() {
    const whole = Math.min(...this.size.map((pixels, k) => pixels / this.extent[k]));
    const [down, across] = this.inPlane(data.voxel).map((size) => size * whole * view.zoom);
    return [down * this.stretch, across];
  }

  // From a place in voxels to CSS pixels on the canvas.
  toCanvas(place) {
    const [centre, scale] = [this.inPlane(view.centre), this.scale];
    return place.map((at, k) => this.size[k] / 2 + (at - centre[k]) * scale[k]);
  }

  fromCanvas(point) {
    const [centre, scale] = [this.inPlane(view.centre), this.scale];
    return point.map((at, k) => centre[k] + (at - this.size[k] / 2) / scale[k]);
  }

  centreOf(voxel) {
    return this.toCanvas(voxel.map((index) => index + 0.5));
  }

  // Where a pointer's event is on the canvas.
  pointOf(event) {
    const { top, left } = this.canvas.getBoundingClientRect();
    return [event.clientY - top, event.clientX - left];
  }

  // The voxel at a point of the canvas, which may lie beyond the volume.
  voxelAt(point) {
    return this.fromCanvas(point).map(Math.floor);
  }

  holds(voxel) {
    return voxel.every((index, k) => index >= 0 && index < this.counts[k]);
  }

  nearestHeld(voxel) {
    return voxel.map((index, k) => clamp(index, 0, this.counts[k] - 1));
  }

  draw() {
    const [height, width] = this.size;
    this.canvas.height = Math.round(height * devicePixelRatio);
    this.canvas.width = Math.round(width * devicePixelRatio);
    const pen = this.canvas.getContext("2d");
    pen.scale(this.canvas.width / width, this.canvas.height / height);
    pen.fillStyle = "#16181d";
    pen.fillRect(0, 0, width, height);
    this.drawLayer(pen, view.layer, width);
    if (this.split > 0) this.drawLayer(pen, "fbp", this.split);
    drawOverlay(this, pen);
    this.describe();
  }

  // Draw a layer from the left edge of the canvas as far as `end`.
  drawLayer(pen, name, end) {
    const layer = this.layers[name];
    const [[top, left], [bottom, right]] = [this.toCanvas([0, 0]), this.toCanvas(this.counts)];
    const [y, x] = this.toCanvas(layer.start);
    const [down, across] = this.scale.map((scale, k) => scale * layer.size[k]);
    const [rows, columns] = layer.picture.shape;
    pen.save();
    pen.beginPath(); // The last bin may reach beyond the volume.
    pen.rect(left, top, Math.max(0, Math.min(right, end) - left), bottom - top);
    pen.clip();
    pen.imageSmoothingEnabled = Math.max(down, across) < 2;
    pen.drawImage(this.painting(name, layer.picture), x, y, columns * across, rows * down);
    pen.restore();
  }

  // Painting is slow, so a picture is painted again only when it or its greys change.
  painting(name, picture) {
    const greys = view.greys[view.layer];
    const kept = (this.paintings[name] ??= { canvas: document.createElement("canvas") });
    if (kept.picture !== picture || kept.greys !== greys) {
      painted(picture, blackToWhite(greys), kept.canvas);
      Object.assign(kept, { picture, greys });
    }
    return kept.canvas;
  }

  // Name the cut, and say how the pane differs from the volume.
  describe() {
    const [name, { result, fbp }] = [AXES[this.axis], this.layers];
    const [held, all] = [this.cuts.length, data.shape[this.axis]];
    this.caption.textContent = IS_VOLUME ? `${name} ${this.cut.at}` : "";
    this.slider.value = this.index;
    this.slider.ariaValueText = this.caption.textContent;
    this.remark.textContent = [
      held < all && (this.uncorrected ? "only this slice" : `${held} of ${all} ${name}s`),
      ...result.losses,
      fbp?.factor > result.factor && `${this.label} binned ${fbp.bin}`,
      this.stretch > 1 && `height stretched ${this.stretch}×`,
    ].filter(Boolean).join("; ");
  }
}

// Size the panes so that they fit below the controls: all at once, unless that makes them small.
function fitPanes() {
  const bar = byId("bar").offsetHeight;
  byId("viewer").style.setProperty("--bar", `${bar}px`);
  const [room, caption] = [innerHeight - bar - 16, 52];
  const highest = Math.max(LOWEST, room - caption);
  const [strips, others] = [true, false].map((is) => panes.filter((pane) => pane.isStrip === is));
  const rowsOf = (some) => new Set(some.map((pane) => pane.figure.offsetTop)).size;
  strips.forEach((pane) => pane.fit(highest));
  const left = room - (strips.length && rowsOf(strips) * (strips[0].size[0] + caption));
  const most = Math.min(highest, Math.max(300, left / rowsOf(others) - caption));
  others.forEach((pane) => pane.fit(most));
}
