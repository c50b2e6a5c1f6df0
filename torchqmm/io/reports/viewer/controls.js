// The bar above the panes, and the sentences below them that say what they show.

// The default window of a layer, and the lowest and highest value in any of its pictures.
function rangeOf(layer) {
  const isNoise = layer === "noise";
  const picturesOf = (cut) => (isNoise ? [cut.noise] : cut.frames ?? [cut.result, cut.fbp]);
  const pictures = [...data.cuts.flatMap(picturesOf), !isNoise && data.uncorrected?.picture];
  const [black, white] = isNoise ? data.noise_window : data.window;
  const range = { middle: (black + white) / 2, span: white - black, low: black, high: white };
  for (const picture of pictures.filter(Boolean)) {
    range.low = Math.min(range.low, valueOf(picture, 0));
    range.high = Math.max(range.high, valueOf(picture, LARGEST));
  }
  return range;
}

const RANGES = { result: rangeOf("result"), noise: HAS_NOISE && rangeOf("noise") };

// The greys' sliders count in default windows. They are finest near the default, and reach every
// value. A painting is kept for as long as its greys are the same object, so these are replaced.
function setGreys(change) {
  view.greys[view.layer] = { ...view.greys[view.layer], ...change };
}

function showControls() {
  const [{ middle, span, low, high }, { level, width }] = [RANGES, view.greys].map(
    (each) => each[view.layer],
  );
  const [min, max, value] = [low, high, level].map((at) => Math.asinh((at - middle) / span));
  Object.assign(byId("level"), { min, max, value, ariaValueText: rounded(level) });
  Object.assign(byId("window"), { min: -8, max: Math.log2((2 * (high - low)) / span) });
  Object.assign(byId("window"), { value: Math.log2(width / span), ariaValueText: rounded(width) });
  for (const [id, number] of [["level-number", level], ["window-number", width]]) {
    // A number is left alone while it is being typed.
    if (!byId(id).dataset.typing) byId(id).value = rounded(number, 4);
  }
  Object.assign(byId("zoom"), { max: Math.log2(MOST_ZOOM), value: Math.log2(view.zoom) });
  byId("zoom").ariaValueText = byId("zoom-text").textContent = `${rounded(view.zoom)}×`;
  Object.assign(byId("swipe"), { value: view.swipe, disabled: view.layer === "noise" });
  Object.assign(byId("time"), { max: data.frames.length - 1, value: view.frame });
  byId("time").ariaValueText = byId("time-text").textContent = `frame ${data.frames[view.frame]}`;
  byId("noise").ariaPressed = view.layer === "noise";
  byId("line").ariaPressed = view.lineTool;
  byId("panes").classList.toggle("drawing", view.lineTool);
  const [black, white] = [level - width / 2, level + width / 2].map((at) => rounded(at, 4));
  const shown = view.layer === "noise" ? "Noise" : "Attenuation";
  byId("greys").textContent = `${shown} ${PER_UNIT}: black is ${black}, and white is ${white}.`;
}

function listenToControls() {
  const on = (id, type, act) =>
    byId(id).addEventListener(type, () => {
      act(byId(id).valueAsNumber);
      refresh();
    });
  const range = () => RANGES[view.layer];
  on("level", "input", (at) => setGreys({ level: range().middle + range().span * Math.sinh(at) }));
  on("window", "input", (at) => setGreys({ width: range().span * 2 ** at }));
  for (const [id, name] of [["level-number", "level"], ["window-number", "width"]]) {
    on(id, "input", (number) => {
      byId(id).dataset.typing = "yes";
      if (name === "width" ? number > 0 : Number.isFinite(number)) setGreys({ [name]: number });
    });
    for (const type of ["change", "blur"]) on(id, type, () => delete byId(id).dataset.typing);
  }
  on("zoom", "input", (at) => zoomAtMarker(view.pane, 2 ** at));
  on("swipe", "input", (at) => (view.swipe = at));
  on("time", "input", (at) => (view.frame = at));
  on("all-values", "click", () => {
    const { low, high } = range();
    setGreys({ level: (low + high) / 2, width: high - low });
  });
  on("noise", "click", () => (view.layer = view.layer === "noise" ? "result" : "noise"));
  on("line", "click", () => (view.lineTool = !view.lineTool));
  on("reset", "click", resetView);
  byId("copy").onclick = copyProfile;
  byId("controls").onsubmit = (event) => event.preventDefault();
}

// Say what the page had no room for.
function showOmissions() {
  const [held, all] = [data.frames.length, data.frame_count];
  const isBinned = data.cuts.some((cut) => cut.factor > 1);
  const skips = (pane) => pane.cuts.length < data.shape[pane.axis] || pane.cuts[0].step > 1;
  const isSkipping = panes.some((pane) => !pane.uncorrected && skips(pane));
  byId("omitted").textContent = [
    held < all && `Frames are skipped: this page holds ${held} of ${all}.`,
    isSkipping && "Cuts are skipped: a pane shows the one that is nearest to the marker, " +
      "which is dashed where it lies beside that cut.",
    isBinned && "A binned picture shows means, which lowers the peak of a small feature.",
    isBinned && HAS_NOISE && "Its noise is still that of single voxels.",
    "The full image is in the result files.",
  ].filter(Boolean).join(" ");
}
