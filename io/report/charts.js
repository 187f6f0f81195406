// The charts over time. They share one range, one picked snapshot and one chosen station.

const timeline = { range: data.range, charts: [], picked: 0, station: 0 };
const ALL_STATIONS = -1;
const isChosen = (path) => [ALL_STATIONS, data.paths.station[path]].includes(timeline.station);
const tip = add(document.body, "div", { id: "tip", hidden: true });

function nearestSnapshot(at) {
  const after = Math.min(bisect(data.abscissa, at), data.abscissa.length - 1);
  return after > 0 && at - data.abscissa[after - 1] < data.abscissa[after] - at ? after - 1 : after;
}

function pathsOf(row) {
  return [bisect(data.paths.owner, row), bisect(data.paths.owner, row + 1)];
}

function zoomTime(range) {
  timeline.range = range;
  for (const chart of timeline.charts) chart.draw();
}

class TimeChart extends Plot {
  constructor(parent, title, height) {
    super(parent, title, height);
    timeline.charts.push(this);
    let start = null;
    this.element.onpointerdown = (event) => { start = this.pointer(event)[0]; };
    this.element.onpointermove = (event) => {
      const [x, y] = this.pointer(event);
      if (!event.buttons) start = null;
      if (start !== null) this.element.setPointerCapture(event.pointerId);
      this.mark(start, x);
      this.tell(event, nearestSnapshot(this.fromX(x)), y);
    };
    this.element.onpointerup = (event) => {
      const x = this.pointer(event)[0], ends = [this.fromX(start), this.fromX(x)];
      if (start === null) return;
      if (Math.abs(x - start) < 5) pick(nearestSnapshot(ends[1]));
      else zoomTime(ends.sort((a, b) => a - b));
      start = null;
    };
    this.element.onpointerleave = () => { tip.hidden = true; };
    this.element.ondblclick = () => zoomTime(data.range);
  }

  draw() {
    this.measure();
    this.x = timeline.range;
    this.paint();
    this.mark();
  }

  // The picked snapshot, and the stretch that is being dragged over.
  mark(start = null, stop = null) {
    const context = this.clip(this.clear(this.top)), { top, height } = this.box;
    context.fillStyle = "#1c273355";
    context.fillRect(this.toX(data.abscissa[timeline.picked]) - 0.5, top, 1, height);
    context.fillStyle = "#1f6fb526";
    if (start !== null) context.fillRect(start, top, stop - start, height);
  }

  tell(event, row, y) {
    tip.textContent = [`Snapshot ${data.snapshot[row]}`, ...this.describe(row, y)].join("\n");
    tip.hidden = false;
    tip.style.left = `${Math.min(event.clientX + 14, innerWidth - tip.offsetWidth - 20)}px`;
    tip.style.top = `${event.clientY + 14}px`;
  }
}

class StatusChart extends TimeChart {
  constructor(parent) {
    super(parent, "Status", 46 + 20 * data.spans.length);
    this.margin.left = 84;
  }

  paint() {
    this.y = [0.5 - data.spans.length, 0.5];
    const context = this.axes(data.abscissaLabel, data.spans.map(([name], lane) => [-lane, name]));
    data.spans.forEach(([name, spans], lane) => {
      context.fillStyle = name === "ok" ? "#009e73" : "#d1495b";
      for (let i = 0; i < spans.length; i += 2) {
        const left = this.toX(spans[i]), width = Math.max(this.toX(spans[i + 1]) - left, 1.5);
        context.fillRect(left, this.toY(-lane) - 6, width, 12);
      }
    });
  }

  describe(row) { return [data.statuses[data.status[row]]]; }
}

class PanelChart extends TimeChart {
  constructor(parent, panel, height) {
    super(parent, panel.title, height);
    this.panel = panel;
    this.scaled = panel.log ? Math.log10 : (value) => value;
    if (panel.series.length > 1) this.legend(panel.series);
    this.scale = add(this.caption, "span");
  }

  get profile() { return this.panel.profile ? data.profiles[timeline.station] : null; }

  // The part of a series in the range shown, with one more point at each end for lines.
  visible(series) {
    let start = Math.max(bisect(data.abscissa, this.x[0]) - 1, 0);
    let stop = Math.min(bisect(data.abscissa, this.x[1]) + 1, data.abscissa.length);
    if (!series.colour) [start, stop] = [pathsOf(start)[0], pathsOf(stop)[0]];
    const shown = (value, i) => (series.colour || isChosen(start + i) ? this.scaled(value) : NaN);
    return { start, values: series.values.subarray(start, stop).map(shown) };
  }

  fitValues(parts) {
    let low = Math.min(...this.panel.includes), high = Math.max(...this.panel.includes);
    for (const { values } of parts) {
      for (const value of values) {
        if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
      }
    }
    if (low > high) return this.profile ? [this.profile.rows[0], this.profile.rows.at(-1)] : [0, 1];
    let room = Math.max(0.08 * (high - low), 1e-5 * Math.abs(high)) || 0.5;
    if (this.profile) room = Math.max(room, 4 * (this.profile.rows[1] - this.profile.rows[0]));
    return this.panel.whole ? [-0.5, high + 1] : [low - room, high + room];
  }

  paint() {
    const { series, log, whole } = this.panel, parts = series.map((one) => this.visible(one));
    this.y = this.fitValues(parts);
    const most = this.box.height / 24;
    const ticks = log ? logTicks(this.y, most) : linearTicks(this.y, most, whole);
    const context = this.axes(data.abscissaLabel, ticks);
    const crowd = (bisect(data.abscissa, this.x[1]) - bisect(data.abscissa, this.x[0]));
    const radius = Math.min(2.4, Math.max(0.8, 1.1 * Math.sqrt(this.box.width / crowd)));
    this.scale.hidden = !this.profile;
    if (this.profile) this.paintProfile(context);
    series.forEach(({ colour, line }, place) => {
      const { start, values } = parts[place], yOf = (i) => values[i];
      const xOf = (i) => data.abscissa[colour ? start + i : data.paths.owner[start + i]];
      const colourOf = (i) => colour ?? data.palette[data.paths.colour[start + i]];
      if (line && values.length > 1) this.line(context, values.length, xOf, yOf, colour);
      else this.dots(context, values.length, xOf, yOf, colourOf, radius);
    });
  }

  paintProfile(context) {
    const { columns, rows, shade, floor } = this.profile, { left, top } = this.box;
    const label = `Measured power-delay profile: ${floor.toFixed(0)} dB`;
    this.scale.replaceChildren(label, add(null, "i", { className: "ramp" }), "0 dB");
    const width = Math.ceil(this.box.width), height = Math.ceil(this.box.height);
    const cell = (edges, value) => (value > edges.at(-1) ? -1 : bisect(edges, value) - 1);
    const column = Array.from({ length: width }, (_, x) => cell(columns, this.fromX(left + x + 0.5)));
    const image = new ImageData(width, height), delays = rows.length - 1;
    for (let y = 0; y < height; y++) {
      const row = cell(rows, this.fromY(top + y + 0.5));
      for (let x = 0, at = 4 * width * y; x < width && row >= 0; x++, at += 4) {
        image.data[at] = 60;
        image.data[at + 1] = 76;
        image.data[at + 2] = 96;
        image.data[at + 3] = column[x] < 0 ? 0 : shade[column[x] * delays + row];
      }
    }
    context.drawImage(asCanvas(image), left, top);
  }

  describe(row, y) {
    const { series } = this.panel, [start, stop] = pathsOf(row);
    if (series[0].colour) return series.map((one) => `${one.label}: ${digits(one.values[row])}`);
    const { values } = series[0], gap = (path) => Math.abs(this.toY(values[path]) - y);
    let best = -1;
    for (let path = start; path < stop; path++) {
      if (isChosen(path) && gap(path) >= 0 && !(gap(path) >= gap(best))) best = path;
    }
    if (best < 0) return ["no paths"];
    const kind = data.kinds[data.paths.kind[best]];
    return [`Track ${data.paths.track[best]} (${kind}): ${digits(values[best], 5)}`];
  }
}

// A panel whose series stand against something other than the time.
class CurveChart extends Plot {
  constructor(parent, panel, height) {
    super(parent, panel.title, height);
    this.panel = panel;
    if (panel.series.length > 1) this.legend(panel.series);
    const span = (values) => {
      const [low, high] = quantiles(values, 0, 1), room = 0.04 * (high - low) || 0.5;
      return [low - room, high + room];
    };
    this.scaled = panel.x_log ? Math.log10 : (value) => value;
    this.x = span(panel.series.flatMap(({ x }) => [...x].map(this.scaled)));
    this.y = span([...panel.includes, ...panel.series.flatMap(({ values }) => [...values])]);
  }

  draw() {
    this.measure();
    const whole = this.panel.series.every(({ x }) => x.every(Number.isInteger));
    const xTicks = (this.panel.x_log ? logTicks : linearTicks)(this.x, this.box.width / 50, whole);
    const context = this.axes(this.panel.x_label, linearTicks(this.y, this.box.height / 30), xTicks);
    for (const { x, values, colour, line } of this.panel.series) {
      const points = [context, x.length, (i) => this.scaled(x[i]), (i) => values[i]];
      if (line) this.line(...points, colour, 1.8);
      else this.dots(...points, () => colour, 2.6);
    }
  }
}
