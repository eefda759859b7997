// An account's open orders, and what they would add to a loss.

import { sentence, unknown } from "./answers.js";
import { cell, dollars, el, keyOf, note, quantity, table } from "./dom.js";

// Whether the tables of losses need a column for them.
export const hasOrders = (view) => ![0, undefined].includes(view.risk.books[view.portfolio].orders?.count);

export function further(orders) {
  if (!orders || orders.missing) return el("td", { title: orders?.missing?.detail ?? "" }, "unknown");
  const left = orders.filled_usd > 0 && orders.margin_left !== null;
  return cell(dollars(orders.loss), left && el("small", { class: orders.margin_left < 0 ? "bad" : "" }, `margin left ${dollars(orders.margin_left)}`));
}

export function orders(view) {
  if (view.lost) return unknown(view);
  document.getElementById("ordering").hidden = !hasOrders(view);
  const { listed = [], count, missing } = view.risk.books[view.portfolio].orders ?? {};
  if (missing) return note(`Unknown. ${sentence(missing.detail)}`);
  const price = (value) => cell(value === null ? "" : quantity(value));
  const rows = listed.map((each) => [
    [keyOf(each), each.member && el("small", {}, each.member)],
    cell(each.is_stop ? "Stop" : "Resting", each.reduce_only && el("small", {}, "only reduces")),
    cell(`${each.side} ${quantity(each.qty)}`), price(each.price), price(each.trigger_price),
  ]);
  return [
    note("The tables above give the further loss from resting orders. A crash can jump past a stop, so stops earn no credit."),
    table(["Instrument", "Kind", "Order", "Limit", "Trigger"], rows),
    count > listed.length && note(`And ${count - listed.length} more.`),
  ];
}
