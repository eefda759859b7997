// The form that asks what was shown at a past moment, and whether it was right.

import { CAUSES } from "./answers.js";
import { ask, marketTime } from "./api.js";
import { cell, cells, coin, dollars, el, facts, instant, keyOf, move, note, percent, quantity, table } from "./dom.js";
import { rate } from "./margin.js";

function verdict({ breached }) {
  if (breached === null) return el("td", { class: "soft" }, "not known yet");
  return breached ? el("td", { class: "bad" }, "✕ VaR broken") : el("td", { class: "good" }, "✓ within VaR");
}

function row(kind, entry) {
  const name = `${entry.horizon}, ${kind} ${entry.time.slice(11, 19)}`;
  const level = entry.risk.at(-1);
  if (!level) return [name, el("td", { colspan: 5 }, `No figure: ${CAUSES[entry.missing].toLowerCase()}`)];
  const figures = [percent(level.confidence), dollars(level.var), dollars(level.cvar), entry.loss === null ? "n/a" : dollars(entry.loss)];
  return [name, ...cells(figures), verdict(level)];
}

function standing({ limits, margin, liquidation_move: nearest, positions, profit_usd: profit }, benchmark) {
  const state = ({ use }) => (use === null ? cell("unknown") : use > 1 ? el("td", { class: "bad" }, "▲ broken") : cell("kept"));
  return [
    limits.length > 0 && table(["Limit", "Figure", "State"], limits.map((each) => [each.description, cell(each.figure), state(each)])),
    facts([
      profit !== null && ["Profit that day", dollars(profit)],
      margin && ["Margin rate", rate(margin.rate)],
      margin && ["Free margin", dollars(margin.balance - margin.maintenance)],
      nearest !== null && ["The move that would liquidate", `${coin(benchmark ?? "")} ${move(nearest)}`],
    ].filter(Boolean)),
    positions === null ? note("Its positions were unknown.") : positions.length > 0 && table(["Position", "Size", "Price"], positions.map((each) => [
      [keyOf(each), each.member && el("small", {}, each.member)], cell(quantity(each.size)), cell(each.mark === null ? "unknown" : quantity(each.mark)),
    ])),
  ];
}

export async function lookBack({ portfolio, risk }, text) {
  const answer = await ask(`past?${new URLSearchParams({ time: marketTime(text, risk?.time) })}`);
  const [shown, forecasts] = [answer.shown, answer.forecasts].map((all) => all.filter((each) => each.portfolio === portfolio));
  const rows = [
    ...shown.map((entry) => row("shown at", entry)),
    ...forecasts.map((entry) => row(entry.published ? "forecast at" : "made afterwards for", entry)),
  ];
  return [
    note(`For ${portfolio}, at ${instant(answer.time)} UTC.`, !shown.length && " Nothing is recorded as shown then."),
    rows.length > 0 && table(["", "Level", "VaR", "CVaR", "Loss that followed", "Verdict"], rows),
    Object.hasOwn(answer.books, portfolio) && standing(answer.books[portfolio], risk?.benchmark),
    answer.alarms.map((alarm) => note(`Alarm then: ${alarm.summary}`)),
  ];
}
