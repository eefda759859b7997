// Small SVG charts. Lines differ in dash as well as in colour, and a missing point is a gap.

import { el, svg } from "./dom.js";

const MARGIN = { left: 54, right: 10, top: 10, bottom: 22 };

function roundTicks(low, high) {
  const rough = (high - low || 1) / 5;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((multiple) => multiple * power >= rough);
  const first = Math.floor(low / step);
  return Array.from({ length: Math.max(Math.ceil(high / step) - first, 1) + 1 }, (_, i) => (first + i) * step);
}

export function timeTicks(first, last, width) {
  const hours = [0.25, 0.5, 1, 2, 3, 6, 12, 24, 48, 96, 168, 336, 720, 1440, 2880, 8760];
  const step = 3.6e6 * (hours.find((h) => (last - first) / (h * 3.6e6) <= width / 95) ?? 26280);
  const ticks = [];
  for (let time = Math.ceil(first / step) * step; time <= last; time += step) {
    const date = new Date(time);
    const day = date.toLocaleDateString("en-GB", { day: "numeric", month: "short", timeZone: "UTC" });
    ticks.push([time, time % 8.64e7 ? date.toISOString().slice(11, 16) : day]);
  }
  return ticks;
}

const cross = (x, y) => svg("path", { class: "cross", d: `M${x - 3.5} ${y - 3.5}l7 7m0 -7l-7 7` });

function key(name, mark) {
  return el("li", {}, svg("svg", { width: 22, height: 10, "aria-hidden": true }, mark), name);
}

// `lines` are {name, style, points}, and `columns` and `crosses` are {name, points}. A point is [x, y].
export function chart({ label, width, height, xTicks, yFormat, lines, columns, crosses, shadeUntil }) {
  const points = [...lines, columns].flatMap((series) => series?.points ?? []).filter(([, y]) => y !== null);
  const span = (axis) => [Math.min(...points.map((p) => p[axis])), Math.max(...points.map((p) => p[axis]))];
  const [first, last] = span(0);
  const ticks = roundTicks(...span(1));
  const inner = [width - MARGIN.left - MARGIN.right, height - MARGIN.top - MARGIN.bottom];
  const x = (value) => +(MARGIN.left + (inner[0] * (value - first)) / (last - first || 1)).toFixed(1);
  const y = (value) => +(MARGIN.top + (inner[1] * (ticks.at(-1) - value)) / (ticks.at(-1) - ticks[0])).toFixed(1);
  const path = (series) =>
    series.map(([a, b], i) => (b === null ? "" : `${i && series[i - 1][1] !== null ? "L" : "M"}${x(a)} ${y(b)}`)).join("");
  const thickness = Math.min(Math.max((0.6 * inner[0]) / (columns?.points.length || 1), 1), 14);
  const shaded = shadeUntil > first;

  const picture = svg("svg", { width, height, role: "img", "aria-label": label },
    shaded && svg("rect", { class: "past", x: x(first), y: MARGIN.top, width: x(shadeUntil) - x(first), height: inner[1] }),
    ticks.map((tick) => [
      svg("line", { class: "grid", x1: x(first), x2: x(last), y1: y(tick), y2: y(tick) }),
      svg("text", { x: MARGIN.left - 12, y: y(tick) + 4, "text-anchor": "end" }, yFormat(tick)),
    ]),
    xTicks(first, last, inner[0]).map(([at, text]) => svg("text", { x: x(at), y: height - 4, "text-anchor": "middle" }, text)),
    columns?.points.map(([a, b]) =>
      svg("rect", { class: "column", x: x(a) - thickness / 2, width: thickness, y: Math.min(y(b), y(0)), height: Math.abs(y(b) - y(0)) })),
    lines.map(({ style, points }) => svg("path", { class: `line ${style}`, d: path(points) })),
    lines.filter((line) => line.live).map(({ style, points }) =>
      svg("circle", { class: `dot ${style}`, cx: x(points.at(-1)[0]), cy: y(points.at(-1)[1]), r: 3.5 })),
    crosses?.points.map(([a, b]) => cross(x(a), y(b))));

  return [picture, el("ul", { class: "legend" },
    lines.map(({ name, style }) => key(name, svg("path", { class: `line ${style}`, d: "M0 5h22" }))),
    columns && key(columns.name, svg("rect", { class: "column", x: 8, width: 6, height: 10 })),
    crosses && key(crosses.name, cross(11, 5)),
    shaded && key("Before start-up, recomputed", svg("rect", { class: "past grid", width: 22, height: 10 })))];
}
