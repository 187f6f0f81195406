// What every chart shares: the page's data, a canvas with axes, and marks.
"use strict";

const ARRAY_TYPES = {
  f4: Float32Array, f8: Float64Array, i1: Int8Array, i2: Int16Array, i4: Int32Array,
  u1: Uint8Array, u2: Uint16Array, u4: Uint32Array,
};
const FONT = "11px system-ui, Helvetica, Arial, sans-serif";
const MUTED = "#5d6b7a";
const TURN = 2 * Math.PI;
const CROWD = 3000; // dots in one series, beyond which drawing each as a circle is felt

function unpack(key, value) {
  if (!value || value.base64 === undefined) return value;
  const text = atob(value.base64), bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return new ARRAY_TYPES[value.dtype](bytes.buffer);
}

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent, unpack);

// Text only ever enters the page through `append`, so it is never read as HTML.
function add(parent, tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  parent?.append(element);
  return element;
}

function swatch(colour) {
  const dot = add(null, "i");
  dot.style.background = colour;
  return dot;
}

// "#rrggbb" as one opaque pixel.
function packColour(colour) {
  const bytes = [1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16));
  return new Uint32Array(Uint8Array.of(...bytes, 255).buffer)[0];
}

function asCanvas(image) {
  const canvas = add(null, "canvas", { width: image.width, height: image.height });
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

// The first place in `sorted` whose value is not below `value`.
function bisect(sorted, value) {
  let low = 0, high = sorted.length;
  while (low < high) {
    const middle = (low + high) >> 1;
    if (sorted[middle] < value) low = middle + 1;
    else high = middle;
  }
  return low;
}

function quantiles(values, ...shares) {
  const sorted = Float64Array.from(values).filter(Number.isFinite).sort();
  return shares.map((share) => sorted[Math.round(share * (sorted.length - 1))]);
}

// The smallest of 1, 2 and 5 times a power of ten that reaches `size`.
function roundUp(size) {
  const power = 10 ** Math.floor(Math.log10(size));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= size * (1 - 1e-9));
}

function digits(value, count = 4) {
  return Number.isFinite(value) ? String(Number(value.toPrecision(count))) : "–";
}

function linearTicks([low, high], most, whole = false) {
  const step = Math.max(roundUp((high - low) / Math.max(most, 2)), whole ? 1 : 0);
  const decimals = Math.min(12, Math.max(0, -Math.floor(Math.log10(step) + 1e-9))), ticks = [];
  for (let n = Math.ceil(low / step); n * step <= high && ticks.length < 50; n++) {
    ticks.push([n * step, (n * step).toFixed(decimals)]);
  }
  return ticks;
}

// Ticks of an axis that holds the logarithms of its values.
function logTicks([low, high], most) {
  if (high - low < 0.8) {
    const ticks = linearTicks([10 ** low, 10 ** high], most);
    return ticks.map(([value, text]) => [Math.log10(value), text]);
  }
  const factors = high - low < 2.2 ? [1, 3] : [1], step = Math.ceil((high - low) / most), ticks = [];
  for (let power = Math.floor(low); power <= high; power += step) {
    for (const factor of factors) {
      ticks.push([power + Math.log10(factor), digits(factor * 10 ** power)]);
    }
  }
  return ticks.filter(([place]) => place >= low && place <= high);
}

// Two canvases, one over the other: the data, and what follows the pointer.
class Plot {
  constructor(parent, title, height) {
    const figure = add(parent, "figure");
    this.caption = add(figure, "figcaption", {}, add(null, "b", {}, title));
    this.element = add(figure, "div", { className: "plot", role: "img", ariaLabel: title });
    this.element.style.height = `${height}px`;
    [this.base, this.top] = [0, 1].map(() => add(this.element, "canvas").getContext("2d"));
    this.margin = { left: 54, right: 10, top: 6, bottom: 36 };
    this.x = [0, 1];
    this.y = [0, 1];
  }

  legend(series) {
    for (const { colour, label } of series) add(this.caption, "span", {}, swatch(colour), label);
  }

  measure() {
    const { left, right, top, bottom } = this.margin;
    const width = Math.max(this.element.clientWidth - left - right, 1);
    this.box = { left, top, width, height: this.element.clientHeight - top - bottom };
  }

  clear(context) {
    const ratio = window.devicePixelRatio || 1;
    context.canvas.width = Math.round(this.element.clientWidth * ratio);
    context.canvas.height = Math.round(this.element.clientHeight * ratio);
    context.scale(ratio, ratio);
    context.font = FONT;
    context.lineJoin = "round";
    return context;
  }

  clip(context) {
    context.beginPath();
    context.rect(this.box.left, this.box.top, this.box.width, this.box.height);
    context.clip();
    return context;
  }

  toX(x) { return this.box.left + (x - this.x[0]) / (this.x[1] - this.x[0]) * this.box.width; }
  toY(y) { return this.box.top + (this.y[1] - y) / (this.y[1] - this.y[0]) * this.box.height; }
  fromX(at) { return this.x[0] + (at - this.box.left) / this.box.width * (this.x[1] - this.x[0]); }
  fromY(at) { return this.y[1] - (at - this.box.top) / this.box.height * (this.y[1] - this.y[0]); }

  pointer(event) {
    const corner = this.element.getBoundingClientRect();
    return [event.clientX - corner.left, event.clientY - corner.top];
  }

  // Clears the data's canvas, draws the axes and returns it, clipped to their box.
  axes(xLabel, yTicks, xTicks = linearTicks(this.x, this.box.width / 70)) {
    const context = this.clear(this.base), { left, top, width, height } = this.box;
    const rule = (...box) => {
      context.fillStyle = "#edf0f4";
      context.fillRect(...box.map(Math.round));
      context.fillStyle = MUTED;
    };
    context.textAlign = "center";
    for (const [value, text] of xTicks) {
      rule(this.toX(value), top, 1, height);
      context.fillText(text, this.toX(value), top + height + 15);
    }
    context.fillStyle = MUTED;
    context.fillText(xLabel, left + width / 2, top + height + 30);
    context.textAlign = "right";
    for (const [value, text] of yTicks) {
      rule(left, this.toY(value), width, 1);
      context.fillText(text, left - 6, this.toY(value) + 4, left - 8);
    }
    context.strokeStyle = "#c4ced8";
    context.strokeRect(left - 0.5, top - 0.5, width + 1, height + 1);
    return this.clip(context);
  }

  // A dot for each of `count` points.
  dots(context, count, xOf, yOf, colourOf, radius) {
    if (count > CROWD) return this.specks(context, count, xOf, yOf, colourOf, radius);
    for (let i = 0; i < count; i++) {
      context.fillStyle = colourOf(i);
      context.beginPath();
      context.arc(this.toX(xOf(i)), this.toY(yOf(i)), radius, 0, TURN);
      context.fill();
    }
  }

  // The same as small squares set pixel by pixel, which is many times faster for a crowd.
  specks(context, count, xOf, yOf, colourOf, radius) {
    const ratio = window.devicePixelRatio || 1, side = Math.round(2 * radius * ratio);
    const { width, height } = context.canvas;
    if (!width) return;
    const image = new ImageData(width, height), pixels = new Uint32Array(image.data.buffer);
    const packed = new Map();
    for (let i = 0; i < count; i++) {
      const x = Math.round(this.toX(xOf(i)) * ratio - side / 2);
      const y = Math.round(this.toY(yOf(i)) * ratio - side / 2), colour = colourOf(i);
      if (!(x >= 0 && x + side <= width && y >= 0 && y + side <= height)) continue;
      if (!packed.has(colour)) packed.set(colour, packColour(colour));
      const value = packed.get(colour);
      for (let row = y; row < y + side; row++) {
        for (let column = x; column < x + side; column++) pixels[row * width + column] = value;
      }
    }
    context.drawImage(asCanvas(image), 0, 0, width / ratio, height / ratio);
  }

  // A line through `count` points, broken where one is missing.
  line(context, count, xOf, yOf, colour, width = 1.5) {
    context.beginPath();
    let lastX = NaN, lastY = NaN;
    for (let i = 0; i < count; i++) {
      const x = this.toX(xOf(i)), y = this.toY(yOf(i));
      if (Math.abs(x - lastX) + Math.abs(y - lastY) < 0.7) continue;
      if (Number.isFinite(lastX + lastY)) context.lineTo(x, y);
      else context.moveTo(x, y);
      [lastX, lastY] = [x, y];
    }
    context.strokeStyle = colour;
    context.lineWidth = width;
    context.stroke();
  }
}
