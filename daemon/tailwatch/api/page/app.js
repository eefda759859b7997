// Polls the daemon, keeps the reader's choices in the address, and draws the page.

import { address, addressWith } from "./address.js";
import * as answers from "./answers.js";
import { ask } from "./api.js";
import { calendar } from "./calendar.js";
import { crashes } from "./crashes.js";
import { desk, standings } from "./desk.js";
import { el, failure, fill, instant, moment } from "./dom.js";
import { events } from "./events.js";
import { explain } from "./explain.js";
import { greeks } from "./greeks.js";
import { hedges } from "./hedges.js";
import { limits, positions } from "./limits.js";
import { liquidation } from "./margin.js";
import { members } from "./members.js";
import { orders } from "./orders.js";
import * as panels from "./panels.js";
import { lookBack } from "./past.js";
import { compare } from "./what-if.js";

const POLL_MS = 1000, DEADLINE_MS = 4000, POLLS_A_HISTORY = 4;
const SOURCES = { synthetic: "Synthetic market", replay: "Replay of past prices" };
// By form: where its answer goes, and what asks for it.
const QUESTIONS = { "what-if": ["comparison", compare], past: ["hindsight", lookBack], explain: ["explanation", explain] };

const state = { risk: null, alarms: null, history: { horizons: {} }, events: null, answeredAt: null, lost: false, shown: "" };
const get = (path) => ask(path, { deadline: DEADLINE_MS });

async function poll(count) {
  try {
    const isSlowTurn = count % POLLS_A_HISTORY === 0 || !state.risk?.ready;
    // The record may fail while the figures stand.
    if (isSlowTurn) get("events?limit=200").catch((error) => ({ error })).then((events) => (state.events = events));
    const [risk, alarms, history] = await Promise.all([get("risk"), get("alarms"), isSlowTurn ? get("history") : state.history]);
    const proposals = Object.values(risk.books).some((book) => book.hedge) ? (await get("hedges")).portfolios : {};
    Object.assign(state, { risk, alarms, history, hedges: proposals, answeredAt: new Date(), lost: false });
  } catch (error) {
    console.warn(error);
    state.lost = true;
  }
  setTimeout(poll, POLL_MS, count + 1);
  draw();
}

function offer(group, names, chosen) {
  const labels = names.map((name) => el("label", {}, el("input", { type: "radio", name: group, value: name }), name));
  fill(group, document.querySelector(`#${group} legend`).cloneNode(true), labels);
  for (const input of document.getElementById(group).elements) input.checked = input.value === chosen;
}

// With no choice in the address, it is the worst portfolio, at an hour.
function currentView() {
  const { risk, alarms, history } = state, entries = risk?.portfolios ?? [];
  const [names, horizons] = ["portfolio", "horizon"].map((field) => [...new Set(entries.map((entry) => entry[field]))]);
  const usual = entries.some((each) => each.horizon === "1h" && each.missing?.cause !== "short_history") ? "1h" : horizons[0];
  const asked = address(), horizon = horizons.includes(asked.get("horizon")) ? asked.get("horizon") : usual;
  const books = risk ? standings(risk, horizon) : [];
  const portfolio = asked.get("portfolio") ?? books[0]?.name;
  const entry = entries.find((each) => each.portfolio === portfolio && each.horizon === horizon);
  const absent = !entry ? `portfolio named ${portfolio}` : horizon !== (asked.get("horizon") ?? horizon) && `horizon of ${asked.get("horizon")}`;
  const view = { names, horizons, portfolio, horizon, absent, points: history.horizons[horizon] ?? [] };
  if (state.lost) return { ...view, lost: state.answeredAt ? `since ${state.answeredAt.toISOString().slice(11, 19)} UTC` : "yet" };
  if (absent) return { ...view, risk, books };
  const own = (figures) => Object.hasOwn(figures, portfolio) && figures[portfolio];
  const scenarios = risk.scenarios.map((each) => {
    const worst = own(each.worst), left = own(each.margin_left);
    const supposes = each.supposes.replace(/(\S+Z)\/(\S+Z)/, (_, start, end) => `${moment(start)} to ${moment(end)}`);
    // A replay is judged at its worst point.
    return { ...each, supposes, worst, loss: own(each.losses), orders: own(each.orders), left: left ? left[worst ? "p95" : "median"] : null };
  });
  const model = risk.horizons.find((each) => each.horizon === horizon);
  return { ...view, risk, books, alarms, hedges: state.hedges, events: state.events, entry, scenarios, level: entry.risk.at(-1), model };
}

function drawDesk(view) {
  const [warning, tone = ""] = answers.banner(view), [worst] = view.books ?? [];
  fill("banner", warning);
  document.getElementById("banner").className = tone;
  const source = SOURCES[state.risk?.source];
  const trouble = worst?.tone ? `${worst.sign} ${worst.name}: ${worst.state} · ` : view.lost ? "▲ No answer · " : "";
  document.title = `${trouble}Tailwatch${source ? " (simulated)" : ""}`;
  fill("clock", source && el("span", { class: "tag warn" }, source), view.risk?.time && `${instant(view.risk.time)} UTC`);
  fill("desk", desk(view));
  offer("portfolio", view.names, view.portfolio);
  offer("horizon", view.horizons, view.horizon);
  document.getElementById("choices").hidden = !view.names.length;
  fill("unknown-name", view.absent && view.names.length > 0 && `There is no ${view.absent}. Choose one above.`);
}

function draw() {
  if (!state.risk && !state.lost) return;
  const view = currentView(), shown = `${view.horizon} ${view.portfolio}`;
  drawDesk(view);
  if (shown !== state.shown) for (const [id] of Object.values(QUESTIONS)) fill(id);
  state.shown = shown;
  document.querySelector("main").hidden = Boolean(view.absent);
  if (view.absent) return;
  if (!view.level && document.querySelector("#comparison table")) fill("comparison");
  fill("ladder-title", `Loss if ${state.risk.benchmark || "the market"} moves`);
  const inVar = view.entry?.copula === "vine" ? Object.values(view.model.pairs).filter((pair) => pair.in_var) : [];
  for (const tag of document.querySelectorAll(".indicator")) tag.hidden = !view.level || inVar.some((pair) => pair.family.startsWith(tag.dataset.family));
  const { loss, profit, crash, changed, trust } = answers;
  const { riskChart, rhoChart, nuChart, deltaChart, ...others } = panels;
  const charts = { "risk-chart": riskChart, "rho-chart": rhoChart, "nu-chart": nuChart, "delta-chart": deltaChart };
  const lists = { limits, positions, liquidation, members, crashes, orders, greeks, hedges, events };
  for (const [id, panel] of Object.entries({ loss, profit, crash, changed, calendar, trust, ...lists, ...charts, ...others })) {
    fill(id, panel(view, document.getElementById(id).clientWidth));
  }
}

document.getElementById("choices").addEventListener("change", ({ target }) => (location.hash = addressWith(target.name, target.value)));
document.getElementById("desk").addEventListener("click", ({ target }) => {
  if (target.closest("a")) document.getElementById("choices").scrollIntoView({ behavior: "smooth" });
});
for (const [form, [id, answer]] of Object.entries(QUESTIONS)) {
  document.getElementById(form).addEventListener("submit", async (event) => {
    event.preventDefault();
    const view = currentView(), { shown } = state;
    history.replaceState(null, "", addressWith("portfolio", view.portfolio)); // or a worse one could take its place
    const content = await answer(view, event.target.elements.text.value).catch(failure);
    if (shown === state.shown) fill(id, content);
  });
}
addEventListener("hashchange", draw);
addEventListener("resize", draw);
poll(0);
