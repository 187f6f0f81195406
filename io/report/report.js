// Puts the charts on the page, and shows the picked snapshot beside the map.

function fillTable(id, rows) {
  const cells = (row) => row.map((cell) => add(null, "td", {}, ...[cell].flat()));
  byId(id).replaceChildren(...rows.map((row) => add(null, "tr", {}, ...cells(row))));
}

function snapshotFacts(row) {
  const facts = [["Status", data.statuses[data.status[row]]]];
  if (data.abscissaLabel !== "Snapshot") facts.push([data.abscissaLabel, digits(data.abscissa[row], 8)]);
  if (data.map && Number.isFinite(data.map.position.x[row])) {
    const { x, y, z, ellipse } = data.map.position;
    const axes = [ellipse[3 * row], ellipse[3 * row + 1]].map((axis) => digits(axis, 2));
    facts.push(["Position (m)", [x, y, z].map((axis) => axis[row].toFixed(3)).join(", ")]);
    facts.push(["95 % semi-axes (m)", axes.join(", ")]);
  }
  for (const { title, series } of [...data.panels.errors.slice(0, 1), ...data.panels.quality.slice(0, 3)]) {
    facts.push([title.replace(/,.* \(/, " ("), digits(series[0].values[row], 3)]);
  }
  return facts;
}

function pick(row) {
  timeline.picked = byId("slider").value = row;
  byId("picked").textContent = `Snapshot ${data.snapshot[row]}`;
  fillTable("facts", snapshotFacts(row));
  const [start, stop] = pathsOf(row), { track, colour, kind, power } = data.paths;
  fillTable("picked-paths", Array.from({ length: stop - start }, (_, i) => start + i).map((path) => [
    [swatch(data.palette[colour[path]]), track[path]],
    data.kinds[kind[path]],
    data.panels.delay[0].series[0].values[path].toFixed(2),
    Number.isFinite(power[path]) ? power[path].toFixed(1) : "–",
  ]));
  for (const chart of charts) chart.mark?.();
}

const charts = [new StatusChart(byId("status"))];
for (const [group, height] of Object.entries({ delay: 380, angles: 240, quality: 170, errors: 190 })) {
  for (const panel of data.panels[group]) charts.push(new PanelChart(byId(group), panel, height));
}
if (byId("coverage") && data.coverage.series.length) charts.push(new CoverageChart(byId("coverage")));
if (data.map) charts.push(new MapChart(byId("map")));
else byId("map-column").replaceChildren("There are no positions to draw. The summary says why.");

const drawAll = () => charts.forEach((chart) => chart.draw());
drawAll();
window.onresize = window.onbeforeprint = drawAll;
byId("slider").max = data.abscissa.length - 1;
byId("slider").oninput = (event) => pick(Number(event.target.value));
if (data.abscissa.length) pick(data.abscissa.length >> 1);
document.body.dataset.charts = charts.length;
