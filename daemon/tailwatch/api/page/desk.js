// The whole desk: a row for each portfolio, worst first.

import { addressWith } from "./address.js";
import { CAUSES, SIGNS, sentence } from "./answers.js";
import { coin, count, dollars, el, move, note, percent, signedDollars } from "./dom.js";
import { behind, holding, isBroken, ownLimits, usage } from "./limits.js";
import { closeness, nearestMove, rate } from "./margin.js";

// The first that holds is a portfolio's state, and its place in this list is its rank.
function states(book, entries, limits) {
  const broken = limits.filter(isBroken).length, isFirm = book.source === "members";
  const near = isFirm ? "" : closeness(book.margin); // a firm is never liquidated, though a member may be
  const missing = entries.find((each) => each.missing && each.missing.cause !== "short_history")?.missing
    ?? (entries.every((each) => each.missing) && entries[0].missing);
  return [
    [Object.keys(book.forced).length, "bad", "being closed by force"],
    [broken && near === "bad", "bad", `${count(broken, "limit")} broken, close to liquidation`],
    [near === "bad", "bad", "close to liquidation"],
    [broken, "bad", `${count(broken, "limit")} broken`],
    [missing && missing.cause !== "loading", "bad", missing && CAUSES[missing.cause].toLowerCase()],
    [missing, "", "starting up"],
    [book.unsure || entries.some((each) => each.in_doubt), "warn", "in doubt"],
    [near, "warn", "near liquidation"],
    [isFirm && closeness(book.margin), "warn", "a member is near liquidation"],
    [limits.some((each) => each.use > each.warn_at), "warn", "near a limit"],
    [limits.some((each) => each.use === null), "warn", "a limit is unknown"],
    [true, "", limits.length ? "within its limits" : "no limits set"],
  ];
}

export function standings(risk, horizon) {
  const found = Object.entries(risk.books).map(([name, book]) => {
    const entries = risk.portfolios.filter((each) => each.portfolio === name), limits = ownLimits(risk, name);
    const all = states(book, entries, limits), rank = all.findIndex(([holds]) => holds), [, tone, state] = all[rank];
    const entry = entries.find((each) => each.horizon === horizon);
    // Calm books keep their order, or the rows would change places as prices move.
    const weight = tone ? limits.filter(isBroken).length + (book.margin.margin?.rate ?? 0) : 0;
    return { name, book, entry, limits, tone, sign: SIGNS[tone], state, weight, rank: tone ? rank : all.length };
  });
  return found.toSorted((a, b) => a.rank - b.rank || b.weight - a.weight);
}

function distance({ margin: figures }, benchmark) {
  if (figures.margin?.rate >= 1) return "None left";
  const nearest = nearestMove(figures);
  if (nearest !== undefined) return `${coin(benchmark)} ${move(nearest)}`;
  if (figures.liquidation_moves) return "Out of reach";
  return figures.margin ? `Rate ${rate(figures.margin.rate)}` : figures.unknown.margin ? "unknown" : "No margin";
}

function cause({ book, entry, limits, tone }) {
  const broken = limits.filter(isBroken), { limit, of, parts } = behind(broken, entry.risk.at(-1));
  if (!broken.length && entry.missing) return sentence(entry.missing.detail);
  if (tone !== "bad") return null;
  const named = limit ?? broken[0], largest = parts.length > 0 && holding(book, parts[0][0]);
  return [named && `${named.description}: it is ${named.figure}. `, largest && `The largest part of ${of} is ${largest}.`];
}

function row(standing, { risk, horizon, portfolio }) {
  const { name, book, entry, limits, tone, sign, state } = standing;
  const [fullest] = limits, level = entry.risk.at(-1), [crash] = risk.crashes[name].losses;
  const figure = (label, value, words, style = "") => el("div", { role: "cell" }, el("small", {}, label), el("strong", { class: style }, value), words && el("small", {}, words));
  return el("div", { role: "row", class: `book ${tone && `is-${tone}`} ${name === portfolio ? "chosen" : ""}` },
    el("div", { role: "rowheader" }, el("a", { href: addressWith("portfolio", name) }, name), el("p", { class: tone || "soft" }, `${sign} ${state[0].toUpperCase()}${state.slice(1)}`.trim())),
    el("p", { role: "cell", class: "cause" }, cause(standing)),
    figure("To liquidation", distance(book, risk.benchmark), book.margin.nearest && `in ${book.margin.nearest}`, closeness(book.margin)),
    figure("Profit today", book.profit ? signedDollars(book.profit.day) : "unknown"),
    figure(`${horizon} ${level ? percent(level.confidence) : ""} VaR`, level ? dollars(level.var) : "unknown"),
    figure("Fullest limit", fullest ? usage(fullest).figure : "None", fullest?.description, fullest ? usage(fullest).tone : ""),
    figure("Worst crash", crash ? dollars(crash.worst_loss) : "unknown", crash && `${crash.name}${crash.liquidated ? ", liquidated" : ""}`));
}

export function desk(view) {
  if (view.lost) return note("The desk's state is unknown: the daemon does not answer.");
  if (view.books.length) return el("div", { role: "table", "aria-label": "Portfolios, worst first" }, view.books.map((each) => row(each, view)));
  return [
    el("p", {}, el("strong", {}, "There is no portfolio yet.")),
    el("p", {}, "Add one under ", el("code", {}, "[portfolios]"), " in the settings, which ", el("code", {}, "tailwatch init"), " can write. Or push one, with the write token, by ", el("code", {}, "PUT /api/v1/portfolios/NAME"), "."),
  ];
}
