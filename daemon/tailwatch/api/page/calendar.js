// The next scheduled event, and what it will do to the portfolio's VaR and limits.

import { dollars, el, moment, note } from "./dom.js";

const NAMES = { cpi: "US CPI", payrolls: "US payrolls", fomc: "The FOMC's decision", futures_reopen: "Futures reopen" };
const DAY = 86_400, WARNS_WITHIN = 30 * DAY;

function wait(seconds) {
  const minutes = Math.ceil(seconds / 60), hours = Math.floor(minutes / 60);
  return hours >= 48 ? `${Math.round(hours / 24)} days` : hours ? `${hours} h ${minutes % 60} min` : `${minutes} min`;
}

export function calendar({ risk, entry, level, portfolio, horizon }) {
  const event = risk?.next_event;
  if (!event) return [];
  const then = entry.at_event?.find((each) => each.confidence === level.confidence);
  const breaking = risk.limits.filter((each) => each.portfolio === portfolio && each.use_at_event > 1);
  const left = risk.calendar_left_seconds;
  return [
    note(
      el("strong", {}, `Next: ${Object.hasOwn(NAMES, event.kind) ? NAMES[event.kind] : event.kind}`),
      `, in ${wait(event.in_seconds)}, at `, el("span", { style: { "white-space": "nowrap" } }, `${moment(event.time)}.`),
      then && ` The ${horizon} VaR will then be about ${dollars(then.var)}.`),
    breaking.length > 0 && el("p", { class: "warn" }, `◆ That will break: ${breaking.map((each) => each.description).join("; ")}.`),
    left !== null && left < WARNS_WITHIN && el("p", { class: "warn" }, `◆ The calendar ${left > 0 ? `ends in ${wait(left)}` : "has ended"}. Add the next releases.`),
  ];
}
