// The portfolio in each real crash, worst first.

import { unknown } from "./answers.js";
import { cell, coin, dollars, el, moment, note, shortDollars, someOf, table } from "./dom.js";
import { further, hasOrders } from "./orders.js";

function standIns({ stood_in: symbols, stood_in_usd: usd }) {
  if (!symbols.length) return "none";
  return [shortDollars(usd), el("small", {}, someOf(symbols.map(coin)))];
}

export function crashes(view) {
  if (view.lost) return unknown(view);
  const { losses, missing } = view.risk.crashes[view.portfolio];
  if (missing) return note(`Unknown: ${missing.detail}.`);
  const hasMargin = losses[0].margin_left !== null;
  const rows = losses.map((each) => [
    [each.name, el("small", {}, each.title)],
    cell(dollars(each.worst_loss), el("small", {}, moment(each.worst_time))),
    cell(dollars(each.end_loss)),
    hasMargin && el("td", each.liquidated ? { class: "bad" } : {}, dollars(each.margin_left), each.liquidated && el("small", { class: "bad" }, "▲ liquidated")),
    hasOrders(view) && further(each.orders),
    cell(standIns(each)),
  ]);
  return table(["Crash", "Worst loss", "At its end", ...(hasMargin ? ["Least margin left"] : []), ...(hasOrders(view) ? ["More from orders"] : []), "By stand-ins"], rows);
}
