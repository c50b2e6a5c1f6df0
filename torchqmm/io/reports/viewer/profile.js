// The values along the line, their width at half height, and the table that can be copied.

// The line's length in the scan's unit. Voxels need not be cubes.
function lengthOf({ pane, ends: [from, to] }) {
  return Math.hypot(...pane.inPlane(data.voxel).map((size, k) => size * (to[k] - from[k])));
}

// Sample each layer at most a voxel apart. A line along an axis meets the voxels' own values.
function profileOf(line) {
  const [from, to] = line.ends;
  const steps = Math.max(1, Math.ceil(distance(from, to)));
  const shares = Array.from({ length: steps + 1 }, (_, k) => k / steps);
  const voxels = shares.map((share) => from.map((index, k) => index + share * (to[k] - index)));
  const profile = { voxels, distances: shares.map((share) => share * lengthOf(line)) };
  for (const [name, layer] of Object.entries(line.pane.layers)) {
    profile[name] = layer && voxels.map((voxel) => layer.between(voxel));
  }
  return profile;
}

// Count the samples that are ground: a tenth of the line, or fewer if an edge comes that soon.
function flatAtStart(values) {
  const [least, most] = [Math.min, Math.max].map((pick) => values.reduce((a, b) => pick(a, b)));
  const edge = values.findIndex((value) => Math.abs(value - values[0]) > (most - least) / 2);
  return Math.ceil(Math.min(values.length / 10, edge > 0 ? edge / 2 : Infinity));
}

// Find where the highest peak, or the deepest dip, is half as high. A wall may have air on one side
// and material on the other, so each side has its own ground: the mean of the line's flat end.
// With `like`, which is what this found in another curve, the same feature is measured.
function halfHeight(distances, values, like = null) {
  const mean = (some) => some.reduce((sum, value) => sum + value) / some.length;
  const [before, after] = like?.flats ?? [values, [...values].reverse()].map(flatAtStart);
  const grounds = [mean(values.slice(0, before)), mean(values.slice(-after))];
  const [from, to] = like?.crossings.map(([along]) => along) ?? [0, Infinity];
  const sought = [...values.keys()].filter((k) => distances[k] >= from && distances[k] <= to);
  const extreme = (sign) => sought.reduce((a, b) => (sign * (values[b] - values[a]) > 0 ? b : a));
  const heights = (sign) => grounds.map((ground) => sign * (values[extreme(sign)] - ground));
  const sign = like?.sign ?? (Math.min(...heights(1)) >= Math.min(...heights(-1)) ? 1 : -1);
  // What hardly rises above one of its grounds is an edge, and has no width.
  if (Math.min(...heights(sign)) <= Math.max(...heights(sign), 0) / 4) return null;

  const top = extreme(sign);
  const halves = grounds.map((ground) => (values[top] + ground) / 2);
  const isAbove = (side) => (value) => sign * (value - halves[side]) > 0;
  // Go outwards from sample k, to the first place where the curve falls through half height.
  const crossing = (side, k) => {
    const step = side ? 1 : -1;
    while (isAbove(side)(values[k + step])) k += step;
    const share = (values[k] - halves[side]) / (values[k] - values[k + step]);
    return [distances[k] + share * (distances[k + step] - distances[k]), halves[side]];
  };
  const crossings = [crossing(0, top), crossing(1, top)];
  const [first, last] = [values.findIndex(isAbove(0)), values.findLastIndex(isAbove(1))];
  const width = crossings[1][0] - crossings[0][0];
  // A tube, or a grainy object, crosses half height more often. This is its outer width.
  const outer = crossing(1, last)[0] - crossing(0, first)[0];
  return Number.isFinite(width) ? { sign, crossings, width, outer, flats: [before, after] } : null;
}

function widthItem({ name, label, half }) {
  const inUnit = (length) => `${lengthText(length)} ${data.unit}`;
  let text = "no width, since the line must start and end beside a peak or a dip";
  if (half) {
    text = `the ${half.sign > 0 ? "peak" : "dip"} is ${inUnit(half.width)} wide at half height`;
    if (half.outer > half.width) text += `; its outer crossings are ${inUnit(half.outer)} apart`;
  }
  return Object.assign(element("li", `${label}: ${text}.`), { className: name });
}

// Tabs part the columns, so that a spreadsheet takes them as they are.
function tableOf(pane, profile) {
  const voxels = profile.voxels.map((voxel) => pane.inVolume(voxel));
  const positions = voxels.map(positionOf);
  const exact = (value) => rounded(Number(value.toFixed(12)), 7);
  const columns = [
    [`distance (${data.unit})`, profile.distances.map(exact)],
    ...AXES.map((name, k) => [name, voxels.map((voxel) => exact(voxel[k]))]),
    ...[..."xyz"].map((name, k) => [`${name} (${data.unit})`, positions.map((at) => exact(at[k]))]),
  ];
  if (data.frames.length) columns.push(["frame", voxels.map(() => data.frames[view.frame])]);
  for (const [name, label] of [["result", "result"], ["noise", "noise"], ["fbp", pane.label]]) {
    const texts = profile[name]?.map((value) => rounded(value, 4));
    if (texts) columns.push([`${label} (${PER_UNIT})`, texts]);
  }
  const rows = voxels.map((_, k) => columns.map(([, texts]) => texts[k]));
  return [columns.map(([name]) => name), ...rows].map((row) => row.join("\t")).join("\n");
}

function showProfile() {
  const line = view.line;
  const isDrawn = Boolean(line) && lengthOf(line) > 0;
  [byId("no-line").hidden, byId("measured").hidden] = [isDrawn, !isDrawn];
  if (!isDrawn) return;
  const [pane, profile] = [line.pane, profileOf(line)];
  const half = halfHeight(profile.distances, profile.result);
  const curves = [{ name: "result", label: "result", half }];
  if (profile.fbp) {
    const own = half && halfHeight(profile.distances, profile.fbp, half);
    curves.push({ name: "fbp", label: pane.label, half: own });
  }
  const [from, to] = line.ends.map((voxel) => indicesText(pane.inVolume(voxel)));
  byId("length").textContent = `${lengthText(lengthOf(line))} ${data.unit}`;
  byId("ends").textContent = `from ${from} to ${to}`;
  byId("widths").replaceChildren(...curves.slice(0, half ? 2 : 1).map(widthItem));
  const losses = pane.layers.result.losses.join(" and ");
  byId("sampling").textContent = [
    profile.noise && "The band is ± one standard deviation: noise, and not bias.",
    losses && `This picture is coarse (${losses}), so a narrow feature looks wider and fainter.`,
  ].filter(Boolean).join(" ");
  drawPlot(profile, curves);
  byId("table").value = tableOf(pane, profile);
  byId("copied").textContent = "";
}

async function copyProfile() {
  byId("table").select();
  try {
    await navigator.clipboard.writeText(byId("table").value);
    byId("copied").textContent = "Copied.";
  } catch {
    // A page that is served without HTTPS has no clipboard object.
    const isCopied = document.execCommand("copy");
    byId("copied").textContent = isCopied ? "Copied." : "They are selected: press Ctrl and C.";
  }
}
