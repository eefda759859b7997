// The portfolio in each real crash, worst first.

import { unknown } from "./answers.js";
import { coin, dollars, el, moment, note, shortDollars, table } from "./dom.js";
import { further, hasOrders } from "./orders.js";

const MOST_NAMES = 3;

function standIns({ stood_in: symbols, stood_in_usd: usd }) {
  if (!symbols.length) return "none";
  const more = symbols.length > MOST_NAMES ? ` and ${symbols.length - MOST_NAMES} more` : "";
  return [shortDollars(usd), el("small", {}, symbols.slice(0, MOST_NAMES).map(coin).join(", "), more)];
}

export function crashes(view) {
  if (view.lost) return unknown(view);
  const { losses, missing } = view.risk.crashes[view.portfolio];
  if (missing) return note(`Unknown: ${missing.detail}.`);
  const hasMargin = losses[0].margin_left !== null;
  const rows = losses.map((each) => [
    [each.name, el("small", {}, each.title)],
    el("td", {}, dollars(each.worst_loss), el("small", {}, moment(each.worst_time))),
    el("td", {}, dollars(each.end_loss)),
    hasMargin && el("td", each.liquidated ? { class: "bad" } : {}, dollars(each.margin_left), each.liquidated && el("small", { class: "bad" }, "▲ liquidated")),
    hasOrders(view) && further(each.orders),
    el("td", {}, standIns(each)),
  ]);
  return table(["Crash", "Worst loss", "At its end", ...(hasMargin ? ["Least margin left"] : []), ...(hasOrders(view) ? ["More from orders"] : []), "By stand-ins"], rows);
}
