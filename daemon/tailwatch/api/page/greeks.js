// The options' greeks, and their profit by price and volatility. Hidden unless options are held.

import { unknown } from "./answers.js";
import { count, dollars, el, move, note, percent, shortDollars, table } from "./dom.js";

const MOST_EXPIRIES = 8, MOSTLY_PRIORS = 0.5;
const GREEKS = ["delta", "gamma", "vega", "theta"];

const cells = (greeks) => GREEKS.map((name) => el("td", {}, name in greeks ? dollars(greeks[name]) : ""));

function byExpiry(coin, { total, linear_delta: linear, by_expiry: expiries }) {
  const all = Object.entries(expiries), later = all.slice(MOST_EXPIRIES);
  const rest = Object.fromEntries(GREEKS.map((name) => [name, later.reduce((sum, [, each]) => sum + each[name], 0)]));
  return table([coin, "Delta", "Gamma, +1%", "Vega, a point", "Theta, a day"], [
    ["In all", ...cells(total)],
    ...all.slice(0, MOST_EXPIRIES).map(([time, greeks]) => [time.slice(0, 10), ...cells(greeks)]),
    ...(later.length ? [[count(later.length, "later date"), ...cells(rest)]] : []),
    ...(linear ? [["Spot and contracts", ...cells({ delta: linear })]] : []),
  ]);
}

function grid({ moves, volatility_points: points, profit }) {
  const largest = Math.max(1, ...profit.flat().map(Math.abs));
  const cell = (usd) => el("td", { style: { "--share": `${Math.round(45 * Math.sqrt(Math.abs(usd) / largest))}%`, "--tint": `var(--${usd < 0 ? "bad" : "good"})` } }, shortDollars(Math.round(usd)));
  const name = (change) => (change ? `${change > 0 ? "+" : "−"}${Math.abs(change)} points` : "As now");
  return table(["Volatility", ...moves.map((each) => move(each, 0))], profit.map((row, i) => [name(points[i]), ...row.map(cell)]));
}

function implied(coin, { risk, horizon }) {
  const known = risk.implied[coin];
  const level = known?.level ? `${coin}'s 30-day implied volatility is ${percent(+known.level.toFixed(3))}. ` : "";
  const priors = (known?.history_share[horizon] ?? 0) < MOSTLY_PRIORS && "There is little history of it yet, so its moves come mostly from priors.";
  return note(level, priors);
}

export function greeks(view) {
  const book = view.risk?.books[view.portfolio], held = Object.entries(book?.greeks ?? {}), section = document.getElementById("options");
  // While the positions are unknown the panel stays as it was, so that it does not seem to be empty.
  if (book?.positions) section.hidden = !book.positions.some((each) => each.category === "option");
  else if (section.dataset.portfolio !== view.portfolio) section.hidden = true;
  section.dataset.portfolio = view.portfolio;
  if (!held.length) return unknown(view);
  return held.map(([coin, each]) => [
    el("div", { class: "scroll" }, byExpiry(coin, each), implied(coin, view)),
    el("div", { class: "scroll tinted" }, grid(each.grid), note(`Profit at once, if ${coin} and every option's volatility move.`)),
  ]);
}
