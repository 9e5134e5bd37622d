import { LiveTable, timeChart } from "./charts.js";
import { follow, request } from "./link.js";
import {
  byId, clockTime, duration, element, kilowatts, number, partFact, setFacts, setSentence, setText, showProblems,
} from "./view.js";

const live = new LiveTable(["target_kw", "measured_kw", "baseline_kw"]);
const chart = timeChart("tracking-chart", {
  height: 320,
  zero: false,
  lines: [
    { key: "baseline_kw", label: "Baseline", colour: "muted", dashed: true, width: 1 },
    { key: "target_kw", label: "Target", colour: "load", width: 2 },
    { key: "measured_kw", label: "Measured", colour: "grid" },
  ],
});

function sentence({ request_kw, measured_kw, target_kw }) {
  if (measured_kw == null) return "No broadcast goes out without a reading from the feeder's meter.";
  if (target_kw == null) return "No broadcast goes out without a baseline.";
  const asked =
    Math.abs(request_kw) < 0.005
      ? "Holding the fleet on its baseline"
      : `Asking the fleet for ${kilowatts(Math.abs(request_kw))} ${request_kw > 0 ? "more" : "less"} import`;
  const errorKw = measured_kw - target_kw;
  if (Math.abs(errorKw) < 0.005) return `${asked}; it is on target.`;
  return `${asked}; it is ${kilowatts(Math.abs(errorKw))} ${errorKw > 0 ? "above" : "below"} the target.`;
}

const EVENT_LABELS = {
  "in force": "In force", waiting: "Waiting", outranked: "Outranked", suspended: "Suspended", refused: "Opted out",
};
const EVENT_TONES = { "in force": "good", suspended: "bad", refused: "bad" };

function eventFact({ id, state, start_s, end_s, refusal }) {
  const when = (seconds) => clockTime(seconds, { month: "short", day: "numeric" });
  const text = refusal ?? `${when(start_s)} ${end_s == null ? "until cancelled" : `to ${when(end_s)}`}`;
  return [EVENT_LABELS[state], `${id}: ${text}`, EVENT_TONES[state]];
}

function showOpenAdr(openadr) {
  byId("openadr-card").hidden = !openadr;
  if (!openadr) return;
  const { events, reporting } = openadr;
  setFacts("events", [...events.map(eventFact), !events.length && ["Events", "None"], ["Reports", reporting]]);
}

function showState(state) {
  const { score, problems } = state;
  setText("group", state.group);
  setSentence(state.time_s == null ? "Waiting for the first tick." : sentence(state));
  setText("target", kilowatts(state.target_kw));
  setText("target-note", `baseline ${kilowatts(state.baseline_kw)}`);
  setText("measured", kilowatts(state.measured_kw));
  setText("score", number(score.precision, 2));
  setText("score-note", score.precision == null ? "too little data yet" : `doing nothing: ${number(score.precision_idle, 2)}`);
  setText("homes", number(state.homes, 0));
  showProblems(problems);
  showOpenAdr(state.openadr);
  setFacts("health", [
    ["Request from", state.request_source ?? "Nowhere"],
    ...Object.entries(problems).map(([part, problem]) => partFact(part, problem)),
    ["Broadcasts", `${number(state.broadcasts_sent, 0)}, ${state.signed ? "signed" : "unsigned"}`],
    ["Skipped ticks", `${number(state.skipped_ticks, 0)} of ${number(state.ticks + state.skipped_ticks, 0)}`],
    ["Sharing a schedule", number(state.sharing_homes, 0)],
    ["Scored over", duration(score.span_s)],
    ["Precision score", number(score.precision, 2)],
    ["Three-part score", score.three_part == null ? "needs 10 min" : number(score.three_part, 2)],
  ]);
  live.add(state);
  chart.draw(live.columns, state.period_s);
}

function showLinks(links) {
  const pages = links.filter(({ url }) => /^https?:\/\//.test(url));
  byId("links").replaceChildren(...pages.map(({ label, url }) => Object.assign(element("a", "", label), { href: url })));
  byId("homes-card").hidden = !pages.length;
}

async function loadHistory() {
  const history = await request("history").catch(() => null);
  if (!history) return;
  live.restart(history);
  chart.draw(live.columns, history.step_s);
}

follow({ open: loadHistory, state: showState, links: showLinks });
