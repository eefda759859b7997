// Tailwatch's own hedge, and the life of each proposal. Hidden until something has been proposed.

import { sentence, unknown } from "./answers.js";
import { cell, dollars, el, instant, note, percent, table } from "./dom.js";

const MOST_ROWS = 8;
const ENDINGS = { lifted: "Lifted", closed_by_desk: "Closed by the desk", absorbed: "Left as a smaller position", unexplained: "Left to the desk" };
const UNFILLED = { pending: "Being sent", expired: "Never delivered", withdrawn: "Withdrawn", not_posted: "Not posted" };

export const orders = (list) => list.map(({ side, qty, symbol, category }) => `${side} ${qty} ${symbol}${category === "spot" ? " spot" : ""}`).join(", ");

const sizes = (held) => Object.entries(held).map(([key, size]) => `${size < 0 ? "short" : "long"} ${Math.abs(size)} ${key}`).join(", ");
const saved = (usd) => el("span", { class: usd < 0 ? "" : "good" }, `${usd < 0 ? "Cost" : "Saved"} ${dollars(Math.abs(usd))}`);

function cost(stated) {
  if (!stated) return "not recorded";
  const least = stated.total_usd === null || stated.beyond_book_usd > 0, funding = stated.funding_usd_per_day;
  const daily = funding === null ? "funding unknown" : funding && `${funding < 0 ? "earns" : "pays"} ${dollars(Math.abs(funding))} a day`;
  return [`${least ? "over " : ""}${dollars(stated.total_usd ?? stated.fees_usd)}`, daily && el("small", {}, daily)];
}

function life(record) {
  const at = (time) => (time.startsWith(record.proposed_at.slice(0, 10)) ? time.slice(11, 19) : instant(time));
  const share = record.filled_share < 0.98 ? ` ${percent(+record.filled_share.toFixed(2))}` : "";
  const steps = [
    record.delivered_at ? `Delivered ${at(record.delivered_at)}` : UNFILLED[record.status],
    record.filled_at ? `Filled${share} ${at(record.filled_at)}` : `No fill seen; good until ${at(record.expires_at)}`,
    record.ending && `${ENDINGS[record.ending]} ${at(record.ended_at)}`,
  ];
  return steps.filter(Boolean).join(" → ");
}

function row(record) {
  const lifts = record.type === "hedge.release_proposed", result = record.result_usd;
  return [
    [instant(record.proposed_at), record.repeats > 0 && el("small", {}, `and ${record.repeats} more times`)],
    el("td", { class: "words" }, el("strong", {}, lifts ? "Lift: " : "Hedge: "), orders(record.orders), el("small", {}, sentence(record.why))),
    cell(cost(record.cost)),
    el("td", { class: "words" }, life(record)),
    cell(result !== null && [saved(result), !record.ending && el("small", {}, "so far")]),
  ];
}

function standing({ held, netted, result_usd: result, unneeded, doubt }) {
  const urgent = unneeded?.reason !== "calm";
  return [
    el("p", {}, el("strong", {}, Object.keys(held).length ? `Our hedge is ${sizes(held)}. ` : "We hold no hedge. "),
      Object.keys(netted).length > 0 && `The desk's own positions are netted by ${sizes(netted)}. `,
      Boolean(result) && `In all, hedging has ${result < 0 ? "cost" : "saved"} ${dollars(Math.abs(result))}.`),
    doubt && el("p", { class: "bad" }, `▲ In doubt: ${doubt}.`),
    unneeded && el("p", { class: urgent ? "bad" : "warn" }, `${urgent ? "▲" : "◆"} Lift it, since ${unneeded.detail}: ${orders(unneeded.orders)}.`,
      !unneeded.is_posted && " This is not posted, so send it by hand."),
  ];
}

export function hedges(view) {
  if (view.lost) return unknown(view);
  const own = view.risk.books[view.portfolio].hedge;
  const records = Object.hasOwn(view.hedges ?? {}, view.portfolio) ? view.hedges[view.portfolio].proposals : [];
  document.getElementById("hedging").hidden = !(own && records.length);
  return own && records.length > 0 && [
    standing(own),
    el("div", { class: "scroll", tabindex: 0, role: "group", "aria-label": "Proposals" },
      table(["Proposed", "What, and why", "Its cost", "What became of it", "Result"], records.slice(0, MOST_ROWS).map(row))),
    note("A result is after fees and funding. It is from Bybit's own executions, or an estimate if the order did not carry our id."),
  ];
}
