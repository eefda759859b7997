// How far the portfolio is from liquidation, and what getting out would cost.

import { SIGNS, big, noAnswer, sentence } from "./answers.js";
import { cells, chance, coin, dollars, el, facts, move, note, percent, quantity, table } from "./dom.js";

const NEAR_RATE = 0.5, CLOSE_RATE = 0.8, NEAR_MOVE = 0.15, CLOSE_MOVE = 0.05;
const MODES = { cross: "Cross margin.", isolated: "Isolated margin: these are of the position nearest to liquidation.", portfolio: "Portfolio margin." };

export const rate = (value) => (value > 9 ? "over 900%" : percent(+value.toFixed(3)));

const nearestFirst = (figures) => Object.values(figures.liquidation_moves ?? {}).toSorted((a, b) => Math.abs(a) - Math.abs(b));
export const nearestMove = (figures) => nearestFirst(figures)[0];

// "bad", "warn", or "" if liquidation is far or unknown.
export function closeness(figures) {
  const isPast = (mostRate, leastMove) => figures.margin?.rate > mostRate || Math.abs(nearestMove(figures)) < leastMove;
  return isPast(CLOSE_RATE, CLOSE_MOVE) ? "bad" : isPast(NEAR_RATE, NEAR_MOVE) ? "warn" : "";
}

function distance(figures, benchmark) {
  const { margin, liquidation_moves: moves } = figures;
  if (margin.rate >= 1) return [big("▲ None left", "bad"), el("p", {}, "At these marks Bybit liquidates.")];
  const [nearest, other] = nearestFirst(figures);
  const tone = closeness(figures), sign = tone && `${SIGNS[tone]} `;
  if (!moves) return [big(`${sign}${dollars(margin.free)}`, tone), el("p", {}, "of margin is free. The move that would take it is unknown for now.")];
  if (nearest === undefined) return [big(`${sign}${dollars(margin.free)}`, tone), el("p", {}, `of margin is free. No move of ${benchmark} from −99% to +1,000% would take it.`)];
  return [
    big(`${sign}${benchmark} ${move(nearest)}`, tone),
    el("p", {}, "would liquidate, with the rest of the market following.", other !== undefined && ` So would ${move(other)}.`),
  ];
}

function closing({ close_cost: cost }) {
  if (!cost) return "unknown";
  return `${Object.keys(cost.beyond_book).length ? "over " : ""}${dollars(cost.slippage + cost.fees)}`;
}

function worstScenario({ scenarios }) {
  const worst = scenarios.filter((each) => each.left !== null).toSorted((a, b) => a.left - b.left)[0];
  if (!worst) return [];
  const { left } = worst;
  return [[`Left in ${worst.scenario}`, left < 0 ? el("span", { class: "bad" }, `▲ ${dollars(left)}`) : dollars(left)]];
}

function isolated(positions) {
  const away = (each) => (each.liquidation_price === null ? Infinity : each.liquidation_price / each.mark - 1);
  const rows = positions.toSorted((a, b) => Math.abs(away(a)) - Math.abs(away(b))).map((each) => [
    `${each.symbol}, ${each.size < 0 ? "short" : "long"}`,
    ...cells([quantity(each.mark), ...(each.liquidation_price === null ? ["never", ""] : [quantity(each.liquidation_price), move(away(each))])]),
  ]);
  return positions.length > 0 && el("div", { class: "scroll whole" }, table(["Position", "Mark", "Liquidated at", "Move"], rows));
}

export function liquidation(view) {
  if (view.lost) return el("div", {}, noAnswer(view));
  const figures = view.risk.books[view.portfolio].margin;
  if (figures.nearest) {
    const nearest = view.risk.books[figures.nearest].margin;
    return [
      el("div", {}, distance(nearest, coin(view.risk.benchmark))),
      facts([["The nearest member", figures.nearest], ["Its margin rate", rate(nearest.margin.rate)], ["Cost to close them all", closing(figures)]]),
    ];
  }
  const { margin, gap, funding, close_cost: cost, caveats } = figures;
  const why = figures.unknown.margin;
  const headline = margin
    ? distance(figures, coin(view.risk.benchmark))
    : [big("Unknown", "soft"), note(why ? sentence(why) : `Give ${view.entry.members.length ? "a member" : "this portfolio"} its equity_usd, or have it follow an account.`)];
  const odds = view.entry.liquidation;
  const beyond = Object.entries(cost?.beyond_book ?? {}).map(([symbol, usd]) => `the order book of ${symbol} is too thin for ${dollars(usd)} of it`);
  const warnings = [...caveats.map((text) => `approximate: ${text}`), ...beyond, figures.unknown.close_cost, figures.unknown.funding];
  return [
    el("div", {}, headline),
    margin && facts([["Margin rate, 100% liquidates", rate(margin.rate)], ["Free margin", dollars(margin.free)], [`Chance within ${view.horizon}`, odds ? chance(odds.chance) : "unknown"]]),
    facts([
      ...(margin ? worstScenario(view) : []),
      ["Cost to close", closing(figures)],
      [funding < 0 ? "Funding received in a day" : "Funding paid in a day", funding === null ? "unknown" : dollars(Math.abs(funding))],
    ]),
    margin && isolated(margin.isolated),
    el("div", { class: "whole" },
      margin && el("small", {}, MODES[margin.mode], gap !== null && ` Our sums were ${dollars(Math.abs(gap))} from Bybit's at its last statement.`),
      [...new Set(warnings.filter(Boolean))].map((text) => el("small", { class: "warn" }, `◆ ${sentence(text)}`))),
  ];
}
