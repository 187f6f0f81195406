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
  const [start, stop] = pathsOf(row), { track, colour, kind, power, station } = data.paths;
  const fixed = (value, decimals) => (Number.isFinite(value) ? value.toFixed(decimals) : "–");
  fillTable("picked-paths", Array.from({ length: stop - start }, (_, i) => start + i).map((path) => [
    [swatch(data.palette[colour[path]]), track[path]],
    ...(data.stations.length > 1 ? [data.stations[station[path]]] : []),
    data.kinds[kind[path]],
    fixed(data.panels.delay[0]?.series[0].values[path], 2),
    fixed(power[path], 1),
  ]));
  for (const chart of charts) chart.mark?.();
}

const charts = [new StatusChart(byId("status"))];
const heights = {
  delay: 380, angles: 240, quality: 170, corrections: 190, errors: 190, coverage: 360,
  loss: 320, distributions: 190, clusters: 240,
};
for (const [group, height] of Object.entries(heights)) {
  for (const panel of byId(group) ? data.panels[group] : []) {
    charts.push(new (panel.x_label ? CurveChart : PanelChart)(byId(group), panel, height));
  }
}
if (data.stations.length > 1) {
  const options = [...data.stations.entries(), [ALL_STATIONS, "all stations"]];
  const choice = add(null, "select", {}, ...options.map(([n, name]) => add(null, "option", { value: n }, name)));
  choice.onchange = () => { timeline.station = Number(choice.value); zoomTime(timeline.range); };
  add(byId("choice"), "label", {}, "Paths of ", choice);
}
if (data.map) charts.push(new MapChart(byId("map")));
else byId("map-column").replaceChildren("There are no positions to draw. The notes say why.");

const drawAll = () => charts.forEach((chart) => chart.draw());
drawAll();
window.onresize = window.onbeforeprint = drawAll;
byId("slider").max = data.abscissa.length - 1;
byId("slider").oninput = (event) => pick(Number(event.target.value));
if (data.abscissa.length) pick(data.abscissa.length >> 1);
document.body.dataset.charts = charts.length;
