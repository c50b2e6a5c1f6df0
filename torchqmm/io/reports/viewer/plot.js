// Draws the line's profile, with its axes.

const FRAME = { left: 62, right: 368, top: 24, bottom: 210 }; // This is in the plot's own units.

function addToPlot(tag, attributes, text = "") {
  const node = document.createElementNS(byId("plot").namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  byId("plot").append(node);
}

// From three to seven round numbers between two values.
function ticksBetween(low, high) {
  const step = roundNumberBelow((high - low) / 2.8);
  const [first, last] = [Math.ceil(low / step), Math.floor(high / step)];
  return Array.from({ length: last - first + 1 }, (_, k) => (first + k) * step);
}

function drawPlot(profile, curves) {
  const { left, right, top, bottom } = FRAME;
  const { distances, result, noise } = profile;
  const band = noise ? [1, -1].map((sign) => result.map((v, k) => v + sign * noise[k])) : [];
  const all = [...curves.map(({ name }) => profile[name]), ...band].flat();
  const [least, most] = [Math.min, Math.max].map((pick) => all.reduce((a, b) => pick(a, b)));
  const margin = Math.max((most - least) / 20, (data.window[1] - data.window[0]) / 1000);
  const [low, high, length] = [least - margin, most + margin, distances.at(-1)];
  const x = (along) => left + ((right - left) * along) / length;
  const y = (value) => bottom - ((bottom - top) * (value - low)) / (high - low);
  const points = (values) => values.map((value, k) => `${x(distances[k])},${y(value)}`);
  const label = (text, x, y, anchor, more = {}) =>
    addToPlot("text", { x, y, "text-anchor": anchor, ...more }, text);

  byId("plot").replaceChildren();
  for (const tick of ticksBetween(0, length)) {
    addToPlot("line", { class: "grid", x1: x(tick), x2: x(tick), y1: top, y2: bottom });
    label(rounded(tick, 6), x(tick), bottom + 15, "middle");
  }
  for (const tick of ticksBetween(low, high)) {
    addToPlot("line", { class: "grid", x1: left, x2: right, y1: y(tick), y2: y(tick) });
    label(rounded(tick, 6), left - 5, y(tick) + 4, "end");
  }
  label(`distance along the line (${data.unit})`, (left + right) / 2, bottom + 33, "middle");
  label(`attenuation ${PER_UNIT}`, 0, 13, "start");
  if (noise) {
    const outline = [...points(band[0]), ...points(band[1]).reverse()];
    addToPlot("polygon", { class: "result", points: outline.join(" ") });
  }
  // The result is drawn last, and so lies on top.
  for (const { name, label: text, half } of [...curves].reverse()) {
    addToPlot("polyline", { class: name, points: points(profile[name]).join(" ") });
    label(`— ${text}`, name === "result" ? right : right - 65, 13, "end", { class: name });
    if (!half) continue;
    const [[x1, y1], [x2, y2]] = half.crossings.map(([along, value]) => [x(along), y(value)]);
    addToPlot("line", { class: `${name} half`, x1, y1, x2, y2 });
  }
}
