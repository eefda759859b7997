// A firm's members: each one's part of its CVaR, and whether it can be trusted.

import { sentence, unknown } from "./answers.js";
import { dollars, el, move, note, percent, table } from "./dom.js";
import { nearestMove } from "./margin.js";

function state({ missing, in_doubt: inDoubt }) {
  if (missing) return el("td", { class: "bad" }, `▲ Unknown. ${sentence(missing.detail)}`);
  return inDoubt ? el("td", { class: "warn" }, "◆ In doubt") : el("td", {}, "Sure");
}

export function members(view) {
  if (view.lost) return unknown(view);
  const { entry, level, risk } = view;
  document.getElementById("firm").hidden = !entry.members.length;
  if (!entry.members.length) return [];
  const cell = (figures) => el("td", {}, level && Object.hasOwn(figures, level.confidence) ? dollars(figures[level.confidence]) : "unknown");
  const rows = entry.members.map((each) => {
    const nearest = nearestMove(risk.books[each.name].margin);
    return [each.name, cell(each.part), cell(each.alone), el("td", {}, nearest === undefined ? "" : move(nearest)), state(each)];
  });
  const saved = level && entry.saved_together[level.confidence];
  return [
    table(["Member", "Part of CVaR", "CVaR alone", `Liquidated at ${risk.benchmark}`, "Figures"], rows),
    saved !== undefined && note(`At ${percent(level.confidence)}, holding them together saves ${dollars(saved)}. Each is liquidated alone.`),
  ];
}
