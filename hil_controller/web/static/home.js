import { LiveTable, timeChart } from "./charts.js";
import { showControls } from "./controls.js";
import { follow, request } from "./link.js";
import { showOperator } from "./operator.js";
import { showPlan, showPrivacy } from "./outlook.js";
import {
  byId, duration, kilowatts, number, partFact, setFacts, setPill, setSentence, setText, showProblems, showText,
} from "./view.js";

const IDLE_KW = 0.025;
const JOURNAL_REFRESH_MS = 60000;

const percent = (fraction) => number(fraction == null ? null : 100 * fraction, 0, "%");
const milliseconds = (seconds) => number(seconds == null ? null : 1000 * seconds, 0, "ms");

const live = new LiveTable(["load_kw", "grid_kw", "battery_kw", "schedule_kw", "soc_fraction", "solar_kw"]);
const makePowerChart = (hasSolar) =>
  timeChart("power-chart", {
    height: 240,
    lines: [
      hasSolar && { key: "solar_kw", label: "Solar", colour: "solar", fill: true },
      { key: "house_kw", label: "House", colour: "load", fill: true },
      { key: "schedule_kw", label: "Schedule", colour: "muted", dashed: true, width: 1 },
      { key: "grid_kw", label: "Meter", colour: "grid", width: 2 },
    ].filter(Boolean),
  });
const batteryChart = timeChart("battery-chart", {
  height: 150,
  lines: [
    { key: "battery_kw", label: "Power, + is charging", colour: "battery", fill: true },
    { key: "soc_fraction", label: "Charge", colour: "soc", right: true, width: 2 },
  ],
  right: { format: percent, range: [0, 1] },
});
let powerChart = makePowerChart(false);
let chartsSolar = false;
let span = "live";

/** Where solar is unknown, the house is drawn net of it. */
function draw(table, stepS) {
  const hasSolar = table.solar_kw.some((powerKw) => powerKw != null);
  if (hasSolar !== chartsSolar) {
    powerChart.destroy();
    [powerChart, chartsSolar] = [makePowerChart(hasSolar), hasSolar];
  }
  const house_kw = table.load_kw.map((loadKw, row) =>
    loadKw == null || table.solar_kw[row] == null ? loadKw : Math.max(loadKw + table.solar_kw[row], 0),
  );
  powerChart.draw({ ...table, house_kw }, stepS);
  batteryChart.draw(table, stepS);
}

async function loadHistory() {
  const asked = span;
  const history = await request(`history?span=${asked}`).catch(() => null);
  if (asked !== span) return;
  const empty = "The journal holds nothing for this span. It gains a point a minute, unless it is switched off.";
  const note = asked !== "live" && (history?.time_s.length > 1 ? `Means over ${duration(history.step_s)}.` : empty);
  showText("history-note", history ? note || null : "The history could not be loaded.");
  if (history && asked === "live") live.restart(history);
  if (history) draw(asked === "live" ? live.columns : history, history.step_s);
}

byId("spans").addEventListener("click", ({ target }) => {
  if (!target.value) return;
  span = target.value;
  for (const button of byId("spans").children) button.ariaPressed = button === target;
  loadHistory();
});
setInterval(() => span !== "live" && !document.hidden && loadHistory(), JOURNAL_REFRESH_MS);

function mode({ controls, controlling, reason, problems }) {
  if (controls.watch_only) return ["Watching only", ""];
  if (controls.paused) return [controlling ? "Pausing" : "Paused", "warn"];
  // `controlling` lasts until a hand-back is confirmed, which a silent inverter never does.
  if (controlling && problems.inverter) return ["Inverter problem", "bad"];
  if (controlling && problems.meter) return ["Meter problem", "bad"];
  if (reason === "curtailing") return ["Own mode until dark", "warn"];
  if (reason === "full_in_the_sun") return ["Own mode while full", ""];
  if (reason === "sparing_solar") return ["Own mode for the sun", ""];
  if (reason === "checking_solar") return ["Checking the solar", ""];
  return controlling ? ["In control", "good"] : ["Not in control", "bad"];
}

function showFlow(id, powerKw, [positive, negative, idle]) {
  const direction = Math.abs(powerKw) < IDLE_KW ? idle : powerKw > 0 ? positive : negative;
  setText(id, kilowatts(powerKw == null ? null : Math.abs(powerKw)));
  setText(`${id}-note`, powerKw == null ? "no reading" : direction);
}

function showHealth({ problems, service, timing }) {
  const dropped = Object.entries(service?.broadcasts_dropped ?? {}).filter(([, count]) => count);
  setFacts("health", [
    ...Object.entries(problems)
      .filter(([part]) => service || part !== "broadcast")
      .map(([part, problem]) => partFact(part, problem)),
    service?.broadcast_age_s != null && ["Last broadcast", `${duration(service.broadcast_age_s)} ago`],
    dropped.length && ["Dropped", dropped.map(([cause, count]) => `${number(count, 0)} ${cause}`).join(", ")],
    ["Deadline slack", `${milliseconds(timing.slack_s)} of ${milliseconds(timing.deadline_s)}`],
    ["Least slack lately", milliseconds(timing.least_slack_s)],
    ["Missed deadlines", `${number(timing.missed_deadlines, 0)} of ${number(timing.ticks, 0)}`],
    timing.skipped_ticks && ["Skipped ticks", number(timing.skipped_ticks, 0)],
  ]);
}

function showLearntLimits({ learnt_charge_limit_kw, learnt_discharge_limit_kw }) {
  const limits = [["takes", learnt_charge_limit_kw], ["gives", learnt_discharge_limit_kw]]
    .filter(([, powerKw]) => powerKw != null)
    .map(([verb, powerKw]) => `${verb} at most ${kilowatts(powerKw)}`);
  const text = `For now the battery ${limits.join(" and ")}, although it reports no such limit. It may be cold, `
    + "hot, or nearly full or empty. More is tried from time to time.";
  showText("learnt-limits", limits.length ? text : null);
}

function showSolarAndHouse({ solar_kw, use_kw, load_kw, problems }) {
  // Once shown it stays, so that a lost reading does not look like a home without solar.
  const tile = byId("solar-tile");
  tile.hidden &&= solar_kw == null && !("solar_meter" in problems);
  showFlow("solar", solar_kw, ["producing", "producing", "dark"]);
  const isNet = !tile.hidden && use_kw == null;
  showFlow("load", use_kw ?? load_kw, [isNet ? "beyond solar" : "in use", "surplus", "in balance"]);
}

function showState(state) {
  const { soc_fraction, capacity_kwh } = state;
  setPill("mode", ...mode(state));
  setSentence(state.sentence);
  showProblems(state.problems);
  showProblems(state.warnings, "warnings");
  showLearntLimits(state);
  showSolarAndHouse(state);
  showFlow("battery", state.battery_kw, ["charging", "discharging", "resting"]);
  showFlow("grid", state.grid_kw, ["importing", "exporting", "in balance"]);
  setText("soc", percent(soc_fraction));
  const stored = `${number(soc_fraction * capacity_kwh, 1)} of ${number(capacity_kwh, 1, "kWh")}`;
  setText("soc-note", soc_fraction == null ? "no reading" : stored);
  byId("service").hidden = !state.service;
  showControls(state.controls);
  showOperator(state);
  showHealth(state);
  live.add(state);
  if (span === "live") draw(live.columns, state.period_s);
}

follow({ open: loadHistory, state: showState, plan: showPlan, privacy: showPrivacy });
