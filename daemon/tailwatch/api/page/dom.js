// Building and formatting. Every string becomes a text node, so no name is ever read as HTML.

function build(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name === "style") for (const rule of Object.entries(value)) node.style.setProperty(...rule);
    else node.setAttribute(name, value);
  }
  node.append(...children.flat(3).filter(Boolean));
  return node;
}

export const el = (tag, attributes, ...children) => build(document.createElement(tag), attributes, children);
export const svg = (tag, attributes, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
export const note = (...text) => el("p", { class: "soft" }, text);

export const facts = (rows) => el("dl", {}, rows.map(([name, value]) => el("div", {}, el("dt", {}, name), el("dd", {}, value))));

export function table(head, rows) {
  return el("table", {},
    el("thead", {}, el("tr", {}, head.map((name) => el("th", { scope: "col" }, name)))),
    el("tbody", {}, rows.map(([name, ...cells]) => el("tr", {}, el("th", { scope: "row" }, name), cells))));
}

// Leaves unchanged content alone, so that a selection or a screen reader's place survives.
export function fill(id, ...children) {
  const node = document.getElementById(id);
  const fresh = build(node.cloneNode(false), {}, children);
  if (!fresh.isEqualNode(node)) node.replaceChildren(...fresh.childNodes);
}

const money = (options) => new Intl.NumberFormat("en-US", { style: "currency", currency: "USD", ...options });
const whole = money({ maximumFractionDigits: 0 });
const cents = money({});
const compact = money({ notation: "compact", maximumSignificantDigits: 3 });
const minus = (text) => text.replace("-", "−");

export const dollars = (value) => minus((value && Math.abs(value) < 10 ? cents : whole).format(value));
export const shortDollars = (value) => minus(compact.format(value));
export const move = (value, digits = 1) => (value > 0 ? "+" : "") + minus((100 * value).toFixed(digits)) + "%";
export const percent = (value) => `${+(100 * value).toFixed(2)}%`;
export const coin = (symbol) => symbol.replaceAll(/USDT\b/g, "");
export const count = (n, noun) => `${n} ${noun}${n === 1 ? "" : "s"}`;
export const moment = (time) => time.slice(0, 16).replace("T", " ");

export function chance(probability) {
  if (probability === null) return "n/a";
  if (probability < 1e-6) return "under 1 in a million";
  return probability > 0.1 ? percent(+probability.toFixed(2)) : `1\u00a0in\u00a0${(+(1 / probability).toPrecision(2)).toLocaleString("en-US")}`;
}
