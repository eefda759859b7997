// The four answers at the top of the page, and the banner above them.

import { chance, count, dollars, el, move, note, percent, someOf } from "./dom.js";

const WEEK = 7 * 86400, MOST_FORCED = 3;
export const CAUSES = {
  loading: "Starting up",
  stale: "Stale data",
  unpriced: "Unpriced position",
  no_positions: "Positions unknown",
  stopped: "Market stopped",
  short_history: "Too little history",
  fit_failed: "No model",
  error: "Cannot be valued",
};
export const SIGNS = { bad: "▲", warn: "◆", "": "" };
export const SEVERITIES = { critical: ["bad", "▲"], warning: ["warn", "◆"], info: ["soft", "●"] };

export const big = (text, tone = "") => el("p", { class: `big ${tone}` }, text);
export const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}.`;
export const unknown = (view) => note(view.lost ? "Unknown: the daemon does not answer." : "Unknown for now.");
export const noAnswer = (view) => [big("Unknown", "soft"), unknown(view)];
export const modelled = (entry) => Object.keys(entry.exposures).filter((symbol) => !Object.hasOwn(entry.proxied, symbol));

export function banner({ lost, risk, entry }) {
  if (lost) return [`▲ LOST THE DAEMON. It has not answered ${lost}, so no figure is shown. Trying again.`];
  const forced = Object.entries(risk.books).flatMap(([name, book]) => Object.entries(book.forced).map(([key, kind]) => `${kind.toUpperCase()} in ${name}. Bybit is closing ${key} by force, or has just done so.`));
  const troubled = risk.portfolios.filter((each) => each.missing && each.missing.cause !== "short_history");
  const worst = [entry, ...troubled].find((each) => each?.missing && each.missing.cause !== "loading");
  const lines = forced.slice(0, MOST_FORCED);
  if (forced.length > MOST_FORCED) lines.push(`The same for ${count(forced.length - MOST_FORCED, "more position")}.`);
  if (worst) lines.push(`${CAUSES[worst.missing.cause].toUpperCase()} in ${worst.portfolio}. ${sentence(worst.missing.detail)}`);
  if (lines.length) return [lines.map((line) => el("div", {}, `▲ ${line}`))];
  return entry?.missing ? [`Starting up: ${entry.missing.detail}.`, "waiting"] : [""];
}

export function loss(view) {
  const level = view.level;
  if (!level) return noAnswer(view);
  const rank = Math.round(1 / (1 - level.confidence));
  return [
    big(dollars(level.var)),
    el("p", {}, `or more over ${view.horizon}, 1 time in ${rank} (${percent(level.confidence)} VaR).`),
    note(`When it happens, ${dollars(level.cvar)} on average (CVaR). From the ${view.entry.copula} copula.`),
  ];
}

export function profit({ risk, portfolio }) {
  const { profit: made, profit_missing: missing } = risk?.books[portfolio] ?? {};
  if (!made) return missing ? note(`Today's profit is unknown: ${missing.detail}.`) : [];
  const since = made.since.includes("T00:00:00") ? "today" : `since ${made.since.slice(11, 16)}`;
  const parts = made.fees === null ? "" : `, after ${dollars(made.fees)} of fees and ${dollars(made.funding)} of funding`;
  return note(el("strong", {}, `${dollars(Math.abs(made.day))} ${made.day < 0 ? "lost" : "made"} ${since}`), `${parts}. ${dollars(made.drawdown)} under its peak.`);
}

export function crash(view) {
  if (!view.level) return noAnswer(view);
  const cases = view.scenarios.filter((each) => each.loss).map((each) => ({ ...each, name: `in ${each.scenario}: ${each.supposes}` }));
  const rung = view.entry.ladder.find((each) => each.move === -0.15);
  if (!cases.length && rung) cases.push({ loss: rung.loss, name: `if ${view.risk.benchmark} moves ${move(rung.move, 0)}`, likelihood: null });
  const isReplay = (each) => Boolean(each.worst);
  const likely = (each) => (isReplay(each) ? each.loss.p95 : each.loss.median);
  const worst = cases.toSorted((a, b) => likely(b) - likely(a))[0];
  if (!worst) return noAnswer(view);
  const result = (loss) => `${dollars(Math.abs(loss))} ${loss < 0 ? "gained" : "lost"}`;
  const [real] = view.risk.crashes[view.portfolio].losses;
  return [
    big(dollars(Math.abs(likely(worst)))),
    el("p", {}, `${likely(worst) < 0 ? "gained" : "lost"} ${isReplay(worst) ? "at the worst point " : ""}${worst.name}.`),
    isReplay(worst)
      ? note(`At its end, ${result(worst.loss.median)}.`)
      : note(`In a bad case, ${result(worst.loss.p95)}.`, worst.likelihood !== null && ` Chance: ${chance(worst.likelihood)}.`),
    real && note(`In the worst real crash, ${real.name}, ${result(real.worst_loss)}.`),
  ];
}

export function changed(view) {
  if (view.lost || !view.alarms.detectors.length) return noAnswer(view);
  const order = Object.keys(SEVERITIES);
  const active = view.alarms.alarms.filter((each) => each.active).toReversed()
    .toSorted((a, b) => order.indexOf(a.severity) - order.indexOf(b.severity));
  if (!active.length) {
    if (!Object.keys(view.model.prices).length) return [big("Unknown", "soft"), note("No prices are coming, so nothing is being watched.")];
    return [big("No alarms"), note("Dependence, fit, breaches and surges are being watched. Limits are shown apart.")];
  }
  const [tone, sign] = SEVERITIES[active[0].severity];
  return [big(`${sign} ${count(active.length, "alarm")}`, tone), el("p", {}, active[0].latest_summary)];
}

function standIns({ proxied }) {
  const held = Object.entries(proxied).toSorted((a, b) => Math.abs(b[1].dollars) - Math.abs(a[1].dollars));
  const total = held.reduce((sum, [, each]) => sum + Math.abs(each.dollars), 0);
  return held.length > 0 && ` A proxy stands in for ${dollars(total)} of ${someOf(held.map(([symbol]) => symbol))}.`;
}

function lastBreak(entry, risk) {
  const recent = risk.breaks.findLast((each) => Object.hasOwn(entry.exposures, each.symbol) && Date.parse(risk.time) - Date.parse(each.time) < 1000 * WEEK);
  return recent !== undefined && !entry.unreliable && !risk.books[entry.portfolio].unsure && ` ${recent.summary}.`;
}

export function trust({ lost, entry, risk, model, portfolio }) {
  if (lost) return [big("✕ No", "bad"), el("p", {}, "The daemon does not answer.")];
  if (entry.missing) {
    const waiting = entry.missing.cause === "loading";
    return [big(waiting ? "Not yet" : "✕ No", waiting ? "soft" : "bad"), el("p", {}, sentence(entry.missing.detail))];
  }
  const age = Math.max(0, ...modelled(entry).map((symbol) => risk.feed_age_seconds[symbol]));
  const prices = `Prices are ${age < 1 ? "under a second" : `${Math.round(age)} s`} old.`;
  const fitted = note(`The ${risk.model} model was fitted through ${model.fitted_through.slice(0, 10)}.`, standIns(entry), lastBreak(entry, risk));
  const fault = risk.books[portfolio].fault ?? risk.settings_fault;
  if (fault) return [big("◆ With care", "warn"), el("p", {}, `The last good positions and settings stand. ${fault}`)];
  const { unsure } = risk.books[portfolio];
  if (unsure) return [big("◆ Unsure", "warn"), el("p", {}, `The positions may not be these: ${unsure}.`), fitted];
  const ending = Object.entries(risk.delisting_in_seconds).find(([symbol, left]) => left < WEEK && Object.hasOwn(entry.exposures, symbol));
  const doubt = entry.unreliable || risk.books[portfolio].margin.doubt;
  if (doubt) return [big("◆ In doubt", "warn"), el("p", {}, sentence(doubt)), fitted];
  const doubted = entry.members.find((each) => each.in_doubt);
  if (doubted && entry.in_doubt) return [big("◆ In doubt", "warn"), el("p", {}, `The figures of its member ${doubted.name} are in doubt.`), fitted];
  if (entry.in_doubt) return [big("◆ In doubt", "warn"), el("p", {}, `An alarm says that the model does not fit. ${prices}`), fitted];
  const unwatched = risk.limits.filter((limit) => limit.portfolio === portfolio && limit.unknown);
  if (unwatched.length) return [big("◆ Not all", "warn"), el("p", {}, `${count(unwatched.length, "limit")} cannot be checked: ${unwatched[0].unknown}.`), fitted];
  if (model.last_fit_failure) return [big("◆ With care", "warn"), el("p", {}, `The last refit failed. ${prices}`), fitted];
  if (ending) return [big("◆ With care", "warn"), el("p", {}, `${ending[0]} stops trading in ${count(Math.ceil(ending[1] / 3600), "hour")}. ${prices}`), fitted];
  if (risk.storage_fault) return [big("◆ Yes, unsaved", "warn"), el("p", {}, `Nothing is being stored: ${risk.storage_fault}. ${prices}`), fitted];
  return [big("✓ Yes", "good"), el("p", {}, `${prices} No alarm doubts the model.`), fitted];
}
