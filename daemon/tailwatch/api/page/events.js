// The latest events of the portfolio, and of the desk as a whole.

import { sentence, unknown } from "./answers.js";
import { el, instant, note } from "./dom.js";

const TONES = { limit_broken: "bad", limit_mended: "good", limit_changed: "warn", alarm_raised: "warn" };

export function events(view) {
  if (view.lost || !view.events) return unknown(view);
  if (view.events.error) return note(`The record cannot be read. ${view.events.error.message}`);
  const names = [null, view.portfolio, ...view.entry.members.map((each) => each.name)];
  const own = view.events.events.filter((each) => names.includes(each.portfolio)).toReversed();
  if (!own.length) return note("Nothing lately.");
  return el("ul", {}, own.map(({ time, kind, summary, note: remark }) => el("li", {},
    el("div", {}, el("strong", { class: TONES[kind] ?? "" }, sentence(kind.replace("_", " ")).slice(0, -1)), el("small", {}, instant(time))),
    el("p", {}, summary, remark && el("small", {}, remark)))));
}
