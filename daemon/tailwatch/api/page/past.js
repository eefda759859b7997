// The form that asks what was shown at a past moment, and whether it was right.

import { CAUSES } from "./answers.js";
import { dollars, el, fill, moment, note, percent, table } from "./dom.js";

// "03:12" is the latest such time on the market's clock.
function resolve(text, now) {
  const clock = text.trim().match(/^(\d\d?):(\d\d)(:\d\d)?$/);
  if (!clock || !now) return text;
  const today = new Date(`${now.slice(0, 11)}${clock[1].padStart(2, "0")}:${clock[2]}${clock[3] ?? ":00"}Z`);
  if (Number.isNaN(today.getTime())) return text;
  return new Date(today - (today > new Date(now) ? 86400e3 : 0)).toISOString();
}

function verdict({ breached }) {
  if (breached === null) return el("td", { class: "soft" }, "not known yet");
  return breached ? el("td", { class: "bad" }, "✕ VaR broken") : el("td", { class: "good" }, "✓ within VaR");
}

function row(kind, entry) {
  const name = `${entry.horizon}, ${kind} ${entry.time.slice(11, 19)}`;
  const level = entry.risk.at(-1);
  if (!level) return [name, el("td", { colspan: 5 }, `No figure: ${CAUSES[entry.missing].toLowerCase()}`)];
  const cells = [percent(level.confidence), dollars(level.var), dollars(level.cvar), entry.loss === null ? "n/a" : dollars(entry.loss)];
  return [name, ...cells.map((text) => el("td", {}, text)), verdict(level)];
}

export async function lookBack(portfolio, text, now) {
  try {
    const query = new URLSearchParams({ time: resolve(text, now) });
    const response = await fetch(`api/v1/past?${query}`, { signal: AbortSignal.timeout(10000) });
    const answer = await response.json();
    if (!response.ok) throw new Error(answer.error);
    const [shown, forecasts] = [answer.shown, answer.forecasts].map((all) => all.filter((each) => each.portfolio === portfolio));
    const rows = [
      ...shown.map((entry) => row("shown at", entry)),
      ...forecasts.map((entry) => row(entry.published ? "forecast at" : "made afterwards for", entry)),
    ];
    fill("hindsight",
      rows.length > 0 && table(["", "Level", "VaR", "CVaR", "Loss that followed", "Verdict"], rows),
      note(`For ${portfolio}, at ${moment(answer.time)} UTC.`, !shown.length && " Nothing is recorded as shown then."),
      answer.alarms.map((alarm) => note(`Alarm then: ${alarm.summary}`)));
  } catch (error) {
    fill("hindsight", el("p", { class: "bad" }, `✕ ${error.message}`));
  }
}
