// The parts of the report that do not change: the verdict, the tables and the diagnostic pictures.

function element(tag, text) {
  return Object.assign(document.createElement(tag), { textContent: text });
}

function showVerdict() {
  const count = data.warnings.length;
  const [heading, fit] = byId("verdict").children;
  const doubted = !count && !data.fits_well;
  byId("verdict").className = count ? "warned" : doubted ? "unproven" : "";
  heading.textContent = `${count || "No"} warning${count === 1 ? "" : "s"}`;
  if (doubted) heading.textContent += `, but ${data.fit}`;
  if (!doubted) fit.textContent = `${data.fit[0].toUpperCase()}${data.fit.slice(1)}.`;
  else if (data.residual) {
    fit.textContent =
      "Some pattern is usual in a real scan. The residual below tells what this one may mean.";
  }
}

function showQuality() {
  const [, table, note] = byId("quality").children;
  const kept = [0, 1, 2].filter((column) => data.quality.some((row) => row[column]));
  const cells = (tag, row) => kept.map((column) => element(tag, row[column]));
  table.tHead.insertRow().append(...cells("th", ["figure", "this result", "FBP"]));
  for (const row of data.quality) table.tBodies[0].insertRow().append(...cells("td", row));
  note.textContent = data.quality_note;
  byId("quality").hidden = !data.quality.length && !note.textContent;
}

function showResidual(residual) {
  painted(residual, blueToRed(residual.scale), byId("residual"));
  for (const end of byId("fit").querySelectorAll("span")) end.textContent = rounded(residual.scale);
  for (const [look, meaning, share] of data.patterns) {
    const texts = [look, meaning, share === null ? "" : `${Math.round(100 * share)}%`];
    byId("patterns").insertRow().append(...texts.map((text) => element("td", text)));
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
  const straight = [point(0, 0), point(deepest / attenuation, deepest)];
  const bent = thickness.map((length, k) => point(length, measured[k]));
  plot.children[0].setAttribute("points", straight.join(" "));
  plot.children[1].setAttribute("points", bent.join(" "));
  name.textContent = `${rounded(attenuation)} ${PER_UNIT}`;
  axes.textContent = `Across: 0 to ${rounded(longest)} ${data.unit}. Up: 0 to ${rounded(deepest)}.`;
  byId("curves").append(card);
}

function showFindings() {
  document.title = byId("title").textContent = data.title;
  showVerdict();
  showQuality();
  for (const list of ["warnings", "notes"]) {
    byId(list).append(...data[list].map((text) => element("li", text)));
  }
  for (const [name, value] of Object.entries(data.facts)) {
    byId("facts").append(element("dt", name), element("dd", value));
  }
  byId("command").textContent = data.command;
  data.changes.forEach(showChange);
  data.curves.forEach(showCurve);
  if (data.residual) showResidual(data.residual);
  byId("materials").hidden = !data.curves.length;
  byId("fit").hidden = !data.residual;
  byId("steps").hidden = !data.changes.length;
}
