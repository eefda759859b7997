// The form that asks why VaR has moved.

import { ask, marketTime } from "./api.js";
import { coin, dollars, el, instant, keyOf, meter, note, percent, quantity, signedDollars } from "./dom.js";

const NAMES = { positions: "Positions", prices: "Prices", volatility: "Volatility", dependence: "Dependence" };
const MOST_NAMED = 3;

export async function explain({ portfolio, horizon, risk }, text) {
  const answer = await ask(`explain?${new URLSearchParams({ portfolio, horizon, since: marketTime(text, risk?.time) })}`);
  const { parts, largest } = answer;
  const causes = largest === "positions" && answer.trades.length
    ? answer.trades.map((each) => `${keyOf(each)} from ${quantity(each.size_then)} to ${quantity(each.size_now)} (${signedDollars(each.var_change)})`)
    : Object.entries(answer.symbols[largest]).map(([key, usd]) => `${coin(key)} (${signedDollars(usd)})`);
  return [
    el("p", {}, `The ${horizon} ${percent(answer.confidence)} VaR has gone from ${dollars(answer.var_then)} to ${dollars(answer.var_now)}.`),
    Object.entries(NAMES).map(([part, name]) => meter(name, signedDollars(Math.round(parts[part]) || 0), Math.abs(parts[part] / parts[largest]) || 0)),
    causes.length > 0 && Math.abs(parts[largest]) >= 1 && el("p", {}, `Behind ${largest}: ${causes.slice(0, MOST_NAMED).join(", ")}.`),
    answer.note && el("p", { class: "warn" }, `◆ ${answer.note}`),
    note(`For ${portfolio}, from ${instant(answer.since)} to ${instant(answer.time)}.`),
  ];
}
