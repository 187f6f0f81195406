// The trajectory from above, with its ellipses, the stations, the bounce points and the map.

const ELLIPSE_PIXELS = 6; // the least that a magnified median semi-axis measures on screen
const LARGEST_ELLIPSE = 25; // the most that any magnified semi-axis does
const SURFACE_COLOURS = { wall: "#3a3f47", slope: "#8a5fb0", floor: "#b08d57", ceiling: "#5f9ea0" };
const ZOOM_LIMITS = [1e-9, 1e6]; // m to a pixel

class MapChart extends Plot {
  constructor(parent) {
    super(parent, "y (m)", 560);
    const { position } = Object.assign(this, data.map);
    // Where no snapshot has a position of its own, the ellipses are the smoothed track's.
    this.located = position.x.some(Number.isFinite) ? position : this.smooth;
    [this.typical] = quantiles(this.located.ellipse.filter((_, i) => i % 3 === 0), 0.5);
    this.note = add(this.caption, "span", { id: "magnification" });
    this.margin.left = 64;
    this.addLayers();
    this.addGestures();
    this.fitRoute();
  }

  addLayers() {
    const { position, smooth, truth } = data.colours;
    const has = (layer) => layer?.x.some(Number.isFinite);
    const layers = [
      ["position", "Positions", position, has(this.position)],
      ["ellipses", "95 % ellipses", `${position}55`, Number.isFinite(this.typical)],
      ["smooth", "Smoothed", smooth, has(this.smooth)],
      ["truth", "Truth", truth, has(this.truth)],
      ["plan", "Floor plan", data.colours.plan, has(this.plan)],
      ["bounce", "Bounce points, by track", data.palette[3], has(this.bounce)],
      ["landmarks", "Landmarks: ◇ virtual anchor, □ scatterer", "#fff", has(this.landmarks)],
      ...Object.entries(SURFACE_COLOURS).map(([kind, colour]) =>
        [kind, `${kind[0].toUpperCase()}${kind.slice(1)}s`, colour, this.surfaces.kind.includes(kind)]),
    ];
    this.shown = {};
    for (const [name, label, colour, present] of layers) {
      const box = add(null, "input", { type: "checkbox", checked: Boolean(present) && !["floor", "ceiling"].includes(name) });
      box.onchange = () => this.draw();
      this.shown[name] = box;
      if (present) add(byId("layers"), "label", {}, box, " ", swatch(colour), label);
    }
  }

  addGestures() {
    let last = null, travelled = 0;
    this.element.onpointerdown = (event) => { [last, travelled] = [this.pointer(event), 0]; };
    this.element.onpointermove = (event) => {
      if (!last || !event.buttons) return;
      this.element.setPointerCapture(event.pointerId);
      const now = this.pointer(event), [right, down] = [now[0] - last[0], now[1] - last[1]];
      this.centre = [this.centre[0] - right * this.scale, this.centre[1] + down * this.scale];
      [last, travelled] = [now, travelled + Math.hypot(right, down)];
      this.drawSoon();
    };
    this.element.onpointerup = (event) => {
      if (last && travelled < 4) pick(this.nearest(...this.pointer(event)));
      last = null;
    };
    this.element.addEventListener("wheel", (event) => {
      event.preventDefault();
      const [x, y] = this.pointer(event), steps = event.deltaY * (event.deltaMode ? 30 : 1);
      this.zoom(Math.exp(steps / 400), [this.fromX(x), this.fromY(y)]);
      this.drawSoon();
    }, { passive: false });
    const buttons = {
      "zoom-in": () => this.zoom(0.5),
      "zoom-out": () => this.zoom(2),
      "fit-all": () => this.fitAll(),
      "fit-drive": () => this.fit([[this.smooth, 0]]),
      "fit-snapshot": () => this.fitSnapshot(timeline.picked),
      magnify: () => {},
    };
    for (const [id, action] of Object.entries(buttons)) {
      byId(id).onclick = () => { action(); this.draw(); };
    }
    this.element.ondblclick = byId("fit-all").onclick;
  }

  nearest(x, y) {
    let best = timeline.picked, least = Infinity;
    this.smooth.x.forEach((east, row) => {
      const distance = Math.hypot(this.toX(east) - x, this.toY(this.smooth.y[row]) - y);
      if (distance < least) [best, least] = [row, distance];
    });
    return best;
  }

  zoom(factor, about = this.centre) {
    const scale = Math.min(Math.max(this.scale * factor, ZOOM_LIMITS[0]), ZOOM_LIMITS[1]);
    this.centre = this.centre.map((at, axis) => about[axis] + (at - about[axis]) * scale / this.scale);
    this.scale = scale;
    this.frame();
  }

  // Each part is a layer, and the share of its outermost points that may fall outside.
  fit(parts) {
    this.measure();
    const [across, along] = ["x", "y"].map((axis) => quantiles(
      parts.flatMap(([layer, share]) => quantiles(layer[axis], share, 1 - share)), 0, 1));
    this.centre = [(across[0] + across[1]) / 2, (along[0] + along[1]) / 2];
    this.scale = 1.18 * Math.max(
      (across[1] - across[0]) / this.box.width, (along[1] - along[0]) / this.box.height,
      (this.typical || 1) / 200);
  }

  fitRoute() {
    this.fit([[this.smooth, 0], ...this.stations.map((one) => [one, 0])]);
  }

  // Far landmarks would shrink the rest to a dot.
  fitAll() {
    const parts = [[this.smooth, 0], [this.bounce, 0.02], [this.plan, 0], ...this.stations.map((one) => [one, 0])];
    this.fit(parts);
    const { x, y } = this.landmarks, [east, north] = this.centre;
    const near = (_, i) => Math.hypot(x[i] - east, y[i] - north) < this.scale * this.box.width;
    if (this.shown.landmarks.checked) this.fit([...parts, [{ x: x.filter(near), y: y.filter(near) }, 0]]);
  }

  fitSnapshot(row) {
    const layer = [this.position, this.smooth].find(({ x }) => Number.isFinite(x[row]));
    if (!layer) return;
    this.centre = [layer.x[row], layer.y[row]];
    this.scale = (layer.ellipse[3 * row] || 1) / 90;
  }

  frame() {
    const half = [this.box.width, this.box.height].map((pixels) => pixels * this.scale / 2);
    [this.x, this.y] = this.centre.map((at, axis) => [at - half[axis], at + half[axis]]);
  }

  drawSoon() {
    cancelAnimationFrame(this.pending);
    this.pending = requestAnimationFrame(() => this.draw());
  }

  draw() {
    this.measure();
    this.frame();
    const wanted = ELLIPSE_PIXELS * this.scale / this.typical;
    this.magnification = byId("magnify").checked && wanted > 1 ? roundUp(wanted) : 1;
    this.note.textContent = !this.shown.ellipses.checked ? "" : this.magnification === 1
      ? "Ellipses are drawn to scale"
      : `Position ellipses are magnified ${this.magnification.toLocaleString("en")} times, and the largest less`;
    const context = this.axes("x (m)", linearTicks(this.y, this.box.height / 70));
    const { position, smooth, truth } = data.colours, on = (name) => this.shown[name].checked;
    const points = (layer) => [context, layer.x.length, (i) => layer.x[i], (i) => layer.y[i]];
    const radius = this.position.x.length > CROWD ? 1.1 : 1.9;
    if (on("plan")) this.line(...points(this.plan), data.colours.plan, 7);
    this.paintSurfaces(context);
    if (on("bounce")) {
      const colourOf = (i) => data.palette[data.paths.colour[this.bounce.path[i]]];
      this.dots(...points(this.bounce), colourOf, this.bounce.x.length > CROWD ? 1.1 : 1.9);
    }
    if (on("landmarks")) this.paintLandmarks(context);
    if (on("ellipses")) this.paintEllipses(context);
    if (on("truth")) this.line(...points(this.truth), `${truth}88`, 1);
    if (on("position")) this.dots(...points(this.position), () => position, radius);
    if (on("smooth")) this.line(...points(this.smooth), smooth, 1.3);
    this.mark();
  }

  ellipse(context, layer, row, colour, magnification) {
    const [major, minor, angle] = layer.ellipse.subarray(3 * row, 3 * row + 3);
    const pixels = Math.max(Math.min(magnification / this.scale, LARGEST_ELLIPSE / major), 1 / this.scale);
    if (!(major * pixels < 1e5)) return;
    context.beginPath();
    context.ellipse(
      this.toX(layer.x[row]), this.toY(layer.y[row]), major * pixels, minor * pixels, -angle, 0, TURN);
    [context.fillStyle, context.strokeStyle, context.lineWidth] = [`${colour}14`, `${colour}99`, 1];
    if (major * pixels < 4 * LARGEST_ELLIPSE) context.fill();
    else context.strokeStyle = `${colour}44`;
    context.stroke();
  }

  // Of ellipses that would cover each other, the largest is drawn.
  paintEllipses(context) {
    const { x, y, ellipse } = this.located, { left, top, width, height } = this.box;
    const pixels = this.magnification / this.scale, largest = new Map();
    const cell = Math.max(14, 0.6 * this.typical * pixels);
    for (let row = 0; row < x.length; row++) {
      const across = this.toX(x[row]) - left, down = this.toY(y[row]) - top;
      if (!(across > -cell && across < width + cell && down > -cell && down < height + cell)) continue;
      const key = Math.floor(across / cell) + 4096 * Math.floor(down / cell);
      if (!(ellipse[3 * largest.get(key)] >= ellipse[3 * row])) largest.set(key, row);
    }
    for (const row of largest.values()) {
      this.ellipse(context, this.located, row, data.colours.position, this.magnification);
    }
  }

  // The part of each plane on which reflections were seen.
  paintSurfaces(context) {
    const { kind, corners } = this.surfaces;
    kind.forEach((name, n) => {
      const corner = (axis) => (i) => corners[12 * n + 3 * (i % 4) + axis];
      const width = name === "wall" ? 4 : 1.2;
      if (this.shown[name].checked) this.line(context, 5, corner(0), corner(1), SURFACE_COLOURS[name], width);
    });
  }

  // A path's corners from the mobile to the station, by the station's images in the planes it met.
  route(path, station, mobile) {
    const { corners, normal, met } = this.surfaces;
    const planes = [...met.subarray(3 * path, 3 * path + 3)].filter((n) => n >= 0);
    const height = (point, n) => point.reduce((sum, at, k) => sum + (at - corners[12 * n + k]) * normal[3 * n + k], 0);
    const images = [station], points = [mobile];
    for (const n of planes) images.push(images.at(-1).map((at, k, image) => at - 2 * height(image, n) * normal[3 * n + k]));
    for (const n of planes.reverse()) {
      const from = points.at(-1), to = images.pop(), share = height(from, n) / (height(from, n) - height(to, n));
      points.push(from.map((at, k) => at + share * (to[k] - at)));
    }
    return [...points, station];
  }

  // Their ellipses are drawn to scale.
  paintLandmarks(context) {
    const { x, y, anchor, colour } = this.landmarks;
    for (let i = 0; i < x.length; i++) {
      this.ellipse(context, this.landmarks, i, data.palette[colour[i]], 1);
      context.beginPath();
      for (let corner = 0; corner < 4; corner++) {
        const turn = (corner + (anchor[i] ? 0 : 0.5)) * TURN / 4;
        context.lineTo(this.toX(x[i]) + 6 * Math.cos(turn), this.toY(y[i]) + 6 * Math.sin(turn));
      }
      context.closePath();
      [context.strokeStyle, context.lineWidth] = [data.palette[colour[i]], 1.5];
      context.stroke();
    }
  }

  // The picked snapshot: its rays, dashed from a landmark, its ellipses, its truth and its stations.
  mark() {
    const context = this.clip(this.clear(this.top)), row = timeline.picked;
    const at = (layer, i) => [layer.x[i], layer.y[i]], [start, stop] = pathsOf(row);
    const place = (layer, i) => [...at(layer, i), layer.z[i]];
    const mobile = place(Number.isFinite(this.position.x[row]) ? this.position : this.smooth, row);
    for (let path = start; path < stop && Number.isFinite(mobile[0]); path++) {
      const colour = data.palette[data.paths.colour[path]], bounce = bisect(this.bounce.path, path);
      const bounced = this.bounce.path[bounce] === path && this.shown.bounce.checked;
      const mapped = this.surfaces.met[3 * path] >= 0;
      const known = mapped || bounced || data.kinds[data.paths.kind[path]] === "direct";
      const landmark = this.shown.landmarks.checked ? this.landmarks.track.indexOf(data.paths.track[path]) : -1;
      if (!known && landmark < 0) continue;
      const station = this.stations[data.paths.station[path]];
      const ray = known ? this.route(path, place(station, row % station.x.length), mobile) : [at(this.landmarks, landmark), mobile];
      if (bounced && !mapped) ray.splice(1, 0, at(this.bounce, bounce));
      context.setLineDash(known ? [] : [4, 4]);
      this.line(context, ray.length, (i) => ray[i][0], (i) => ray[i][1], `${colour}aa`, 1.2);
      context.setLineDash([]);
      if (bounced) this.ellipse(context, this.bounce, bounce, colour, 1);
    }
    if (this.shown.ellipses.checked) {
      const { smooth, truth } = data.colours;
      this.ellipse(context, this.position, row, truth, this.magnification);
      if (this.shown.smooth.checked) this.ellipse(context, this.smooth, row, smooth, this.magnification);
    }
    this.dots(context, 1, () => mobile[0], () => mobile[1], () => data.colours.position, 4);
    context.fillStyle = data.colours.truth;
    if (this.shown.truth.checked) {
      const x = this.toX(this.truth.x[row]), y = this.toY(this.truth.y[row]);
      context.fillRect(x - 5, y - 0.6, 10, 1.2);
      context.fillRect(x - 0.6, y - 5, 1.2, 10);
    }
    for (const station of this.stations) this.paintStation(context, station, row % station.x.length);
  }

  // An arrowhead that points where the array looks; red for a station whose paths were not used.
  paintStation(context, station, row) {
    const x = this.toX(station.x[row]), y = this.toY(station.y[row]);
    const facing = Number.isFinite(station.facing[row]) ? station.facing[row] : TURN / 4;
    context.fillStyle = station.used ? data.colours.truth : data.palette[0];
    context.beginPath();
    for (const [turn, reach] of [[0, 11], [2.4, 9], [Math.PI, 3], [-2.4, 9]]) {
      context.lineTo(x + reach * Math.cos(facing + turn), y - reach * Math.sin(facing + turn));
    }
    context.fill();
    context.textAlign = "center";
    context.fillText(station.label, x, y + 24);
  }
}
