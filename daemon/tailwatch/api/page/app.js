// Polls the daemon, keeps the reader's choices in the address, and draws the page.

import * as answers from "./answers.js";
import { calendar } from "./calendar.js";
import { crashes } from "./crashes.js";
import { el, fill, moment } from "./dom.js";
import { greeks } from "./greeks.js";
import { hedges } from "./hedges.js";
import { liquidation } from "./margin.js";
import { members } from "./members.js";
import * as panels from "./panels.js";
import { lookBack } from "./past.js";
import { compare } from "./what-if.js";

const POLL_MS = 1000, DEADLINE_MS = 4000, POLLS_A_HISTORY = 4;
const SOURCES = { synthetic: "Synthetic market", replay: "Replay of past prices" };

const state = { risk: null, alarms: null, history: { horizons: {} }, answeredAt: null, lost: false };
const choices = new URLSearchParams(location.hash.slice(1));

async function get(name) {
  const response = await fetch(`api/v1/${name}`, { signal: AbortSignal.timeout(DEADLINE_MS) });
  if (!response.ok) throw new Error(`${name}: HTTP ${response.status}`);
  return response.json();
}

async function poll(count) {
  try {
    const withHistory = count % POLLS_A_HISTORY === 0 || !state.risk?.ready;
    const [risk, alarms, history] = await Promise.all([get("risk"), get("alarms"), withHistory ? get("history") : state.history]);
    const proposals = Object.values(risk.books).some((book) => book.hedge) ? (await get("hedges")).portfolios : {};
    Object.assign(state, { risk, alarms, history, hedges: proposals, answeredAt: new Date(), lost: false });
  } catch (error) {
    console.warn(error);
    state.lost = true;
  }
  setTimeout(poll, POLL_MS, count + 1);
  draw();
}

// The buttons are rebuilt only when their names change, so that the keyboard's focus stays put.
function choose(group, names, usual) {
  const chosen = names.includes(choices.get(group)) ? choices.get(group) : usual;
  const fieldset = document.getElementById(group);
  if (JSON.stringify([...fieldset.elements].map((input) => input.value)) !== JSON.stringify(names)) {
    const labels = names.map((name) => el("label", {}, el("input", { type: "radio", name: group, value: name }), name));
    fieldset.replaceChildren(fieldset.querySelector("legend"), ...labels);
  }
  for (const input of fieldset.elements) input.checked = input.value === chosen;
  return chosen;
}

function currentView() {
  const { risk, alarms, history } = state;
  const distinct = (field) => [...new Set((risk?.portfolios ?? []).map((entry) => entry[field]))];
  const portfolio = choose("portfolio", distinct("portfolio"), distinct("portfolio")[0]);
  const hourly = risk?.portfolios.some((entry) => entry.horizon === "1h" && entry.missing?.cause !== "short_history");
  const horizon = choose("horizon", distinct("horizon"), hourly ? "1h" : distinct("horizon")[0]);
  const view = { portfolio, horizon, points: history.horizons[horizon] ?? [] };
  if (state.lost) return { ...view, lost: state.answeredAt ? `since ${state.answeredAt.toISOString().slice(11, 19)} UTC` : "yet" };
  const entry = risk.portfolios.find((each) => each.portfolio === portfolio && each.horizon === horizon);
  const own = (figures) => Object.hasOwn(figures, portfolio) && figures[portfolio];
  const scenarios = risk.scenarios.map((each) => {
    const worst = own(each.worst), left = own(each.margin_left);
    const supposes = each.supposes.replace(/(\S+Z)\/(\S+Z)/, (_, start, end) => `${moment(start)} to ${moment(end)}`);
    // A replay is judged at its worst point.
    return { ...each, supposes, worst, loss: own(each.losses), left: left ? left[worst ? "p95" : "median"] : null };
  });
  return { ...view, risk, alarms, hedges: state.hedges, entry, scenarios, level: entry.risk.at(-1), model: risk.horizons.find((each) => each.horizon === horizon) };
}

function draw() {
  if (!state.risk && !state.lost) return;
  const view = currentView();
  if (!view.level && document.querySelector("#comparison table")) fill("comparison");
  const [warning, tone = ""] = answers.banner(view);
  fill("banner", warning);
  document.getElementById("banner").className = tone;
  document.title = warning && !tone ? "▲ Tailwatch: check the data" : "Tailwatch";
  const source = SOURCES[state.risk?.source];
  if (source) document.title += " (simulated)";
  fill("clock", source && el("span", { class: "tag warn" }, source), view.risk?.time && `${view.risk.time.replace("T", " ").replace("Z", " UTC")}`);
  fill("ladder-title", state.risk ? `Loss if ${state.risk.benchmark} moves` : "Ladder");
  const inVar = view.entry?.copula === "vine" ? Object.values(view.model.pairs).filter((pair) => pair.in_var) : [];
  for (const tag of document.querySelectorAll(".indicator")) tag.hidden = !view.level || inVar.some((pair) => pair.family.startsWith(tag.dataset.family));
  const { loss, profit, crash, changed, trust } = answers;
  const { riskChart, rhoChart, nuChart, deltaChart, ...others } = panels;
  const charts = { "risk-chart": riskChart, "rho-chart": rhoChart, "nu-chart": nuChart, "delta-chart": deltaChart };
  for (const [id, panel] of Object.entries({ loss, profit, crash, changed, calendar, trust, liquidation, members, crashes, greeks, hedges, ...charts, ...others })) {
    fill(id, panel(view, document.getElementById(id).clientWidth));
  }
}

document.getElementById("choices").addEventListener("change", ({ target }) => {
  choices.set(target.name, target.value);
  history.replaceState(null, "", `#${choices}`);
  draw();
});
document.getElementById("what-if").addEventListener("submit", (event) => {
  event.preventDefault();
  compare(currentView().portfolio, event.target.elements.trades.value);
});
document.getElementById("past").addEventListener("submit", (event) => {
  event.preventDefault();
  lookBack(currentView().portfolio, event.target.elements.time.value, state.risk?.time);
});
addEventListener("resize", draw);
poll(0);
