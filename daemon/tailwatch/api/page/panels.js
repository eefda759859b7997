// The charts, tables and lists under the four answers.

import { SEVERITIES, modelled, unknown } from "./answers.js";
import { chart, timeTicks } from "./charts.js";
import { cell, cells, chance, coin, count, dollars, el, facts, moment, move, note, percent, shortDollars, table } from "./dom.js";
import { orders } from "./hedges.js";
import { further, hasOrders } from "./orders.js";

const MEASURES = { var: "VaR", cvar: "CVaR" };
const KINDS = {
  dependence_shift: "Dependence shifted",
  family_change: "Copula changed",
  model_misfit: "Model misfit",
  var_breaches: "VaR breaches",
  risk_surge: "Risk surge",
  peg_lost: "Peg lost",
};
const PARAMETERS = { gaussian: ["ρ"], student: ["ρ", "ν"], gumbel: ["δ"], sjc: ["lower", "upper"] };
const MOST_LINES = 4, MOST_MOVES = 4, MOST_ALARMS = 20;

const recomputedUntil = (points) => Date.parse(points.findLast((point) => point.recomputed)?.time);

export function riskChart(view, width) {
  const { points, portfolio, level } = view;
  const levelOf = (point) => (point && Object.hasOwn(point.risk, portfolio) ? point.risk[portfolio].at(-1) : null);
  const known = points.map(levelOf).find(Boolean);
  if (!known) return unknown(view);
  const lines = Object.entries(MEASURES).map(([measure, name], index) => ({
    name: `${percent(known.confidence)} ${name}`,
    style: `s${index}`,
    live: Boolean(level),
    points: [...points.map((p) => [Date.parse(p.time), levelOf(p)?.[measure] ?? null]), ...(level ? [[Date.parse(view.risk.time), level[measure]]] : [])],
  }));
  // A loss is drawn at the forecast that it tested.
  const losses = points.slice(1).flatMap((point, i) =>
    Object.hasOwn(point.losses, portfolio) && levelOf(points[i]) ? [[Date.parse(points[i].time), Math.max(point.losses[portfolio], 0), levelOf(points[i]).var]] : []);
  return chart({
    label: `VaR and CVaR of ${portfolio} over the last ${points.length} horizons, with the losses that followed`,
    width, height: 290, lines, xTicks: timeTicks, yFormat: shortDollars, shadeUntil: recomputedUntil(points),
    columns: { name: "Loss", points: losses },
    crosses: { name: "VaR broken", points: losses.filter(([, loss, limit]) => loss > limit) },
  });
}

export function hedge(view) {
  const book = view.risk?.books[view.portfolio];
  if (book?.hedge_blocked && view.level) return el("p", { class: "warn" }, `◆ No hedge can be proposed: ${book.hedge_blocked}.`);
  const unhedged = book?.unhedged?.seconds > 2 ? [el("p", { class: "bad" }, `▲ Not hedged: ${book.unhedged.detail}.`)] : [];
  if (!book?.stands) return unhedged;
  const { data } = book.proposal, { limit } = data;
  const figure = limit.max_ratio ? (value) => percent(+value.toPrecision(2)) : dollars;
  return [
    ...unhedged,
    el("p", {}, el("strong", {}, "Proposed hedge: "), orders(data.orders) || "no allowed trade helps"),
    el("small", {}, `${figure(limit.before)} to ${figure(limit.after)}${data.sufficient ? "" : ", which is not enough"}.`),
  ];
}

export function exposure(view) {
  if (!view.level) return unknown(view);
  const { gross, net, beta } = view.entry.exposure;
  return facts([
    ["Gross", dollars(gross)],
    ["Net", dollars(net)],
    [`Beta, as dollars of ${coin(view.risk.benchmark)}`, beta === null ? "unknown" : dollars(beta)],
    ["CVaR saved by diversification", view.level.diversification === null ? "being worked out" : dollars(view.level.diversification)],
  ]);
}

const worstPoint = ({ time, liquidated }) => `Worst at ${moment(time)}.${liquidated ? " ▲ Liquidated on the way." : ""}`;

export function stress(view) {
  if (!view.level) return unknown(view);
  if (!view.scenarios.length) return note("No scenario is set.");
  const held = modelled(view.entry).toSorted((a, b) => Math.abs(view.entry.exposures[b]) - Math.abs(view.entry.exposures[a])).slice(0, MOST_MOVES);
  held.push(...Object.keys(view.risk.books[view.portfolio].greeks).slice(0, 2).map((name) => `iv:${name}`));
  const margined = view.entry.liquidation ? ["Margin left"] : [];
  const ordered = hasOrders(view) ? ["More from orders"] : [];
  const rows = view.scenarios.map(({ scenario, supposes, horizon, loss, likelihood, moves, missing, left, copulas, worst, orders }) => [
    [scenario, el("small", {}, worst ? [supposes, el("br", {}), worstPoint(worst)] : `${supposes}, in ${horizon}${loss ? `; ${copulas[view.portfolio]} copula` : ""}`)],
    ...(loss
      ? [
        cells([loss.median, loss.p95, loss.naive, ...margined.map(() => left)].map((usd) => (usd === null ? "unknown" : dollars(usd)))),
        ordered.map(() => further(orders)),
        cells([...held.map((symbol) => (moves[symbol] ? move(moves[symbol].median) : "unknown")), worst ? "It happened" : chance(likelihood)]),
      ]
      : [el("td", { colspan: 4 + margined.length + ordered.length + held.length }, `Unknown: ${missing?.detail ?? "a price is missing"}`)]),
  ]);
  return table(["Scenario", "Likely loss", "Bad case", "Naive", ...margined, ...ordered, ...held.map(coin), "Chance"], rows);
}

export function reverse({ level, entry }) {
  if (!level) return [];
  const found = entry.reverse;
  const moves = found && [...modelled(entry), ...Object.keys(found.moves).filter((name) => name.startsWith("iv:")), "proxy"].filter((symbol) => symbol in found.moves).map((symbol) => `${coin(symbol)} ${move(found.moves[symbol])}`);
  return [
    found && el("p", {}, `The likeliest way to lose ${dollars(found.loss)}, by the t copula: ${moves.join(", ")}.`),
    note("Likely is the median, and the bad case the 95th percentile. Naive holds the other coins still. A negative loss is a gain."),
  ];
}

export function ladder(view, width) {
  if (!view.level || !view.entry.ladder.length) return unknown(view);
  const series = (statistic) => view.entry.ladder.map((rung) => [rung.move, rung.loss[statistic]]);
  const apart = view.entry.ladder.filter((rung) => rung.copula !== view.entry.copula).length;
  return [chart({
    label: `The loss for moves of ${view.risk.benchmark} from minus 30 to plus 30 percent`,
    width, height: 230, yFormat: shortDollars,
    xTicks: () => [-0.3, -0.15, 0, 0.15, 0.3].map((at) => [at, move(at, 0)]),
    columns: { name: "Likely", points: series("median") },
    lines: [{ name: "Bad case", style: "s0", points: series("p95") }, { name: "Naive", style: "s1", points: series("naive") }],
  }), apart > 0 && note(`The t copula gives the furthest ${count(apart, "move")}, out of the vine's reach.`)];
}

// A chart of one parameter of the watched pairs' copulas: "rho", "nu" or "delta".
const pairChart = (parameter, label, digits) => (view, width) => {
  const pairs = [...new Set(view.points.flatMap((point) => Object.keys(point[parameter])))].slice(0, MOST_LINES);
  if (!pairs.length) return view.level ? note(Object.keys(view.model?.pairs ?? {}).length ? "There is no history yet." : "No pair is watched.") : unknown(view);
  const lines = pairs.map((pair, index) => {
    const now = view.model?.pairs[pair];
    const points = view.points.map((point) => [Date.parse(point.time), point[parameter][pair] ?? null]);
    return { name: coin(pair), style: `s${index}`, live: Boolean(now), points: now ? [...points, [Date.parse(view.risk.time), now[parameter]]] : points };
  });
  return chart({
    label: `${label} of the watched pairs through time`,
    width, height: 220, lines, xTicks: timeTicks, yFormat: (value) => value.toFixed(digits), shadeUntil: recomputedUntil(view.points),
  });
};

export const rhoChart = pairChart("rho", "The correlation", 2);
export const nuChart = pairChart("nu", "The degrees of freedom", 1);
export const deltaChart = pairChart("delta", "The lower-tail dependence", 2);

// A table of correlations. `describe` gives a pair's ρ, the words under it, and its tooltip.
function heatMap(pairs, describe) {
  const sides = Object.keys(pairs).map((pair) => pair.split("/"));
  // Pairs that all share one symbol make a single column, however many they are.
  const [columns, rows] = [0, 1].map((side) => [...new Set(sides.map((pair) => pair[side]))]);
  const tinted = (row, column) => {
    if (!Object.hasOwn(pairs, `${column}/${row}`)) return el("td", { style: { background: "none" } });
    const [rho, words = "", title = ""] = describe(pairs[`${column}/${row}`]);
    const style = { "--share": `${Math.round(55 * rho ** 2)}%`, "--tint": `var(--${rho < 0 ? "second" : "accent"})` };
    return el("td", { style, title }, rho.toFixed(2), words && el("small", {}, words));
  };
  return table(["ρ", ...columns.map(coin)], rows.map((row) => [coin(row), ...columns.map((column) => tinted(row, column))]));
}

export function dependence(view) {
  if (!view.level) return unknown(view);
  const { nu, correlation, first_tree: tree } = view.model.copula, why = view.entry.why_no_vine;
  if (view.entry.copula === "vine") {
    const rows = Object.entries(tree).map(([pair, { family, rotation, parameters }]) => [
      coin(pair),
      cell(`${family}${rotation || ""}`),
      cell(parameters.map((value, i) => `${PARAMETERS[family]?.[i] ?? "θ"} = ${value.toFixed(2)}`).join(", ")),
    ]);
    return [el("p", {}, "A vine, with these pairs in its first tree."), table(["Pair", "Family", "Parameters"], rows)];
  }
  return [
    el("p", {}, `The t copula, with ν = ${nu.toFixed(1)}.`, why && el("span", { class: "warn" }, ` ◆ It stands in, as ${why}.`)),
    Object.keys(correlation).length > 0 && el("div", { class: "tinted" }, heatMap(correlation, (rho) => [rho])),
  ];
}

export function heat(view) {
  const pairs = view.model?.pairs ?? {};
  if (!Object.keys(pairs).length) return view.level ? note("No pair is watched.") : unknown(view);
  const inVar = (pair) => pair.in_var && view.entry.copula === "vine";
  return [
    heatMap(pairs, (pair) => [pair.rho, `${pair.family}${inVar(pair) ? ", in VaR" : ""}`, `Lower tail dependence ${pair.lower_tail.toFixed(2)}`]),
    note(Object.values(pairs).some(inVar) ? "Under each is its family. A pair that is not in VaR is only an indicator." : "Under each is its best family. These are indicators: VaR does not use them."),
  ];
}

export function alarms(view) {
  if (view.lost) return unknown(view);
  const incidents = view.alarms.alarms.toReversed().toSorted((a, b) => b.active - a.active).slice(0, MOST_ALARMS);
  if (!incidents.length) return note(`None since start-up. The budget is ${view.alarms.false_alarms_per_year} false alarms a year.`);
  return el("ul", {}, incidents.map(({ kind, severity, active, time, cleared_at: cleared, latest_summary: summary, subjects }) => {
    const [tone, sign] = active ? SEVERITIES[severity] : ["soft", "✓"];
    return el("li", {},
      el("div", {}, el("strong", { class: tone }, `${sign} ${KINDS[kind]}`), el("small", {}, active ? `${severity}, since ${moment(time)}` : `cleared ${moment(cleared)}`)),
      el("p", {}, summary, subjects.length > 1 && el("small", {}, `Also: ${subjects.slice(1).join(", ")}`)));
  }));
}
