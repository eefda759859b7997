// Building and formatting. Every string becomes a text node, so no name is ever read as HTML.

const MOST_NAMES = 3;

function build(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name === "style") for (const rule of Object.entries(value)) node.style.setProperty(...rule);
    else node.setAttribute(name, value);
  }
  node.append(...children.flat(5).filter(Boolean));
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

export const cell = (...content) => el("td", {}, content);
export const cells = (texts) => texts.map((text) => cell(text));
export const failure = (error) => el("p", { class: "bad" }, `✕ ${error.message}`);

export function meter(name, value, share, tone = "") {
  const width = `${Math.min(Math.max(100 * share, 0), 100).toFixed(1)}%`;
  return el("div", { class: `meter ${tone}` },
    el("p", {}, el("span", {}, name), el("span", {}, value)),
    el("div", { class: "track" }, el("div", { style: { width } })));
}

// Nodes are changed in place, so that scrolling, focus and a selection survive each redraw.
function update(node, fresh) {
  if (node.isEqualNode(fresh)) return;
  if (node.nodeName !== fresh.nodeName) return node.replaceWith(fresh);
  if (node.nodeType === Node.TEXT_NODE) return void (node.data = fresh.data);
  for (const { name } of [...node.attributes]) if (!fresh.hasAttribute(name)) node.removeAttribute(name);
  for (const { name, value } of fresh.attributes) {
    if (name === "style") node.style.cssText = value; // the page's policy forbids the attribute
    else if (node.getAttribute(name) !== value) node.setAttribute(name, value);
  }
  updateChildren(node, fresh);
}

function updateChildren(node, fresh) {
  const [old, wanted] = [[...node.childNodes], [...fresh.childNodes]];
  wanted.forEach((child, i) => (old[i] ? update(old[i], child) : node.append(child)));
  for (const child of old.slice(wanted.length)) child.remove();
}

export const fill = (id, ...children) => updateChildren(document.getElementById(id), el("div", {}, ...children));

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
export const someOf = (names) => names.slice(0, MOST_NAMES).join(", ") + (names.length > MOST_NAMES ? ` and ${names.length - MOST_NAMES} more` : "");
export const moment = (time) => time.slice(0, 16).replace("T", " ");
export const instant = (time) => time.slice(0, 19).replace("T", " ");
export const signedDollars = (value) => (value > 0 ? "+" : "") + dollars(value);
export const quantity = (value) => minus(value.toLocaleString("en-US", { maximumSignificantDigits: 6 }));
export const keyOf = ({ symbol, category }) => (category === "linear" ? symbol : `${category}:${symbol}`);

export function chance(probability) {
  if (probability === null) return "n/a";
  if (probability < 1e-6) return "under 1 in a million";
  return probability > 0.1 ? percent(+probability.toFixed(2)) : `1\u00a0in\u00a0${(+(1 / probability).toPrecision(2)).toLocaleString("en-US")}`;
}
