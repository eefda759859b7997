// The form that asks what some trades would do to the risk.

import { sentence } from "./answers.js";
import { ask } from "./api.js";
import { cell, cells, chance, dollars, el, instant, note, percent, table } from "./dom.js";
import { rate } from "./margin.js";

function parse(text) {
  return text.split(/[;,](?!\d)/).filter((item) => item.trim()).map((item) => {
    const match = item.trim().replace("−", "-").match(/^([^\s=]+)[\s=]+([-+]?\d*\.?\d+)$/);
    if (!match) throw new Error(`"${item.trim()}" is not a symbol and a size, as in BTCUSDT -1.5`);
    return { symbol: match[1], size: Number(match[2]) };
  });
}

function row({ horizon, before, after }) {
  const missing = before.missing ?? after.missing;
  if (missing) return [horizon, el("td", { colspan: 5 }, `Unknown: ${missing.detail}`)];
  const [now, then] = [before, after].map((entry) => entry.risk.at(-1));
  const change = then.cvar - now.cvar;
  const figures = [...[now.var, then.var, now.cvar, then.cvar].map(dollars), `${change > 0 ? "▲" : "▼"} ${dollars(Math.abs(change))}`];
  return [`${horizon}, ${percent(now.confidence)}`, ...cells(figures)];
}

function margins({ margin_before: before, margin_after: after, horizons }) {
  if (!before) return null;
  if (!after) return note("Margin after the trades is unknown, since a contract's tiers are.");
  const both = (name, figure, pair = [before, after]) => [name, ...pair.map((each) => cell(figure(each)))];
  return table(["Margin", "Now", "After"], [
    both("Margin rate", (each) => rate(each.now.rate)),
    both("Free margin", (each) => dollars(each.now.free)),
    ...Object.keys(before.left).filter((name) => Object.hasOwn(after.left, name)).map((name) => both(`Left in ${name}`, (each) => dollars(each.left[name].median))),
    ...horizons.filter((h) => h.before.liquidation && h.after.liquidation)
      .map((h) => both(`Liquidation within ${h.horizon}`, (each) => chance(each.liquidation.chance), [h.before, h.after])),
  ]);
}

function verdict({ allowed, reason, max_share: share, limits, proxied }) {
  const use = (value) => cell(value === null ? "unknown" : `${Math.round(100 * value)}%`);
  const [tone, words] = allowed ? ["good", "✓ Allowed."]
    : allowed === null ? ["warn", `◆ Unknown, and so not allowed: ${reason}.`]
    : ["bad", `✕ Not allowed: ${reason}. ${share ? `Up to ${Math.floor(100 * share)}%` : "None"} of it is.`];
  return [
    el("p", { class: tone }, words),
    proxied.length > 0 && el("p", { class: "warn" }, `◆ A proxy stands in for ${proxied.join(", ")}, which is not modelled.`),
    limits.length > 0 && table(["Limit", "Used now", "After"], limits.map((each) => [`${each.portfolio}: ${each.description}`, use(each.before), use(each.after)])),
  ];
}

export async function compare({ portfolio }, text) {
  const answer = await ask("what-if", { body: { portfolio, trades: parse(text) } });
  const doubted = answer.horizons.map((each) => each.after).find((each) => each.in_doubt);
  return [
    verdict(answer),
    doubted && el("p", { class: "warn" }, "◆ These figures are in doubt. ", doubted.unreliable && sentence(doubted.unreliable)),
    table(["", "VaR now", "VaR after", "CVaR now", "CVaR after", "Change"], answer.horizons.map(row)),
    margins(answer),
    note(`For ${portfolio}`, answer.time && `, as of ${instant(answer.time)}`, ". Nothing was traded."),
  ];
}
