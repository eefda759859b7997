// A portfolio's limits, and the positions behind the one that is in trouble.

import { unknown } from "./answers.js";
import { dollars, el, keyOf, meter, note, quantity, shortDollars } from "./dom.js";

const MOST_POSITIONS = 8;

export const isBroken = (limit) => limit.use > 1;

// Fullest first.
export const ownLimits = (risk, name) => risk.limits.filter((each) => each.portfolio === name).toSorted((a, b) => (b.use ?? -1e9) - (a.use ?? -1e9));

export function usage({ use, value, warn_at: warnAt, min_usd: least }) {
  if (use === null) return { tone: "warn", word: "◆ ", figure: "unknown" };
  const [tone, word] = use > 1 ? ["bad", "▲ broken, "] : use > warnAt ? ["warn", "◆ near, "] : ["", ""];
  // A minimum may be $0, of which no share can be taken.
  return { tone, word, figure: least === null ? `${Math.max(Math.round(100 * use), 0)}%` : shortDollars(value) };
}

// The split of the fullest limit that is broken or near, if it has one. Otherwise that of CVaR.
export function behind(limits, level) {
  const troubled = limits.filter((each) => each.use > each.warn_at), limit = troubled.find((each) => Object.keys(each.parts).length);
  const parts = Object.entries(limit?.parts ?? level?.contributions ?? {}).toSorted((a, b) => b[1] - a[1]);
  return { limit, of: limit?.parts_of ?? "CVaR", parts: parts.slice(0, MOST_POSITIONS) };
}

// As in "ETHUSDT, long 300".
export function holding(book, key) {
  const held = (book.positions ?? []).filter((each) => keyOf(each) === key), size = held.reduce((sum, each) => sum + each.size, 0);
  const name = key.replace("option:", ""), unit = held[0]?.category === "inverse" ? "$" : "";
  return size ? `${name}, ${size < 0 ? "short" : "long"} ${unit}${quantity(Math.abs(size))}` : name;
}

export function limits(view) {
  if (view.lost) return unknown(view);
  const own = view.risk.limits.filter((limit) => limit.portfolio === view.portfolio);
  if (!own.length) return note("This portfolio has none.");
  return own.map((limit) => {
    const { tone, word, figure } = usage(limit), words = [limit.unknown ? `Unknown: ${limit.unknown}.` : `It is ${limit.figure}.`, limit.note];
    return el("div", {}, meter(limit.description, `${word}${figure}`, limit.use ?? 0, tone), el("small", {}, words.join(" ")));
  });
}

export function positions(view) {
  if (!view.level) return unknown(view);
  const book = view.risk.books[view.portfolio], { limit, of, parts } = behind(ownLimits(view.risk, view.portfolio), view.level);
  if (!parts.length) return note("It holds nothing.");
  const largest = Math.max(...parts.map(([, part]) => Math.abs(part)));
  return [
    limit && el("p", { class: usage(limit).tone }, `Behind the limit "${limit.description}":`),
    parts.map(([key, part]) => meter(`${holding(book, key)}${Object.hasOwn(view.entry.proxied, key) ? ", by proxy" : ""}`, dollars(part), part / largest)),
    note(`Each position's part of ${of}. A negative one is a hedge.`),
  ];
}
