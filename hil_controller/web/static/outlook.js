// The slower parts of the home's page: the plan, privacy and its cost.

import { timeChart } from "./charts.js";
import { byId, clockTime, duration, element, number, setFacts, setText } from "./view.js";

const HALF_HOUR_S = 1800;
const SOURCES = {
  fixed: "Your fixed schedule",
  file: "Your schedule file",
  fallback: "No plan in force",
};

const FEEDS = {
  import_prices: "Import prices",
  export_prices: "Export prices",
  "import_prices,export_prices": "Import and export prices",
  sunshine: "Solar forecast",
};

let planChart;
let planShape;
const feedNotes = Object.assign(element("div", ""), { id: "feeds" });
byId("plan-note").after(feedNotes);

function feedNote({ gives, reach_s, failure, credit, licence, link }) {
  const instead = gives.includes("sunshine") ? "the plan does without" : "older or configured prices stand in";
  const reach =
    reach_s == null
      ? `none for the present, so ${instead}`
      : `known until ${clockTime(reach_s, { weekday: "short", day: "numeric", month: "short" })}`;
  const source = Object.assign(element("a", "note", credit), { href: link, rel: "noreferrer" });
  const trouble = failure ? `At the last try, ${failure}${failure.endsWith("?") ? "" : "."} ` : "";
  return element("p", "note", `${FEEDS[gives]}: ${reach}. ${trouble}`, source, licence ? `: ${licence}` : "");
}

export function showPlan({ source, made_s, currency, half_hours, feeds, ...costs }) {
  feedNotes.replaceChildren(...feeds.map(feedNote));
  const unit = currency ? `, ${currency}/kWh` : " per kWh";
  const lines = [
    { key: "forecast_kw", label: "Expected net load", colour: "load", fill: true, width: 1 },
    { key: "schedule_kw", label: "Planned meter", colour: "grid", width: 2 },
    { key: "import_price", label: `Import price${unit}`, colour: "soc", right: true },
    { key: "export_price", label: "Export price", colour: "soc", right: true, dashed: true, width: 1 },
  ].filter(({ key }) => key === "schedule_kw" || half_hours.some((step) => step[key]));
  const priced = lines.some((line) => line.right);
  if (planShape !== lines.map((line) => line.label).join()) {
    planShape = lines.map((line) => line.label).join();
    planChart?.destroy();
    planChart = timeChart("plan-chart", {
      height: 200,
      lines: lines.map((line) => ({ ...line, stepped: true })),
      right: priced && { format: (price) => number(price, 2) },
    });
  }
  // The last half-hour needs an end to be drawn.
  const steps = [...half_hours, { ...half_hours.at(-1), time_s: half_hours.at(-1).time_s + HALF_HOUR_S }];
  planChart.draw(Object.fromEntries(Object.keys(steps[0]).map((key) => [key, steps.map((step) => step[key])])), HALF_HOUR_S);

  setText("plan-source", source === "plan" && made_s ? `Planned at ${clockTime(made_s)}` : (SOURCES[source] ?? ""));
  const money = (value) => number(value, 2, currency);
  const ownMode = costs.cost_in_own_mode == null ? "" : `In the inverter's own mode: ${money(costs.cost_in_own_mode)}. `;
  const expected =
    `Expected cost over these 24 hours: ${money(costs.expected_cost)} with wear, of which ${money(costs.privacy_cost)} ` +
    `is for privacy. ${ownMode}Without a battery: ${money(costs.cost_without_battery)}.`;
  const unpriced = half_hours[0].import_price == null ? "Set a [tariff] in the config to see prices and money." : "";
  setText("plan-note", costs.expected_cost == null ? unpriced : expected);
}

function bar(label, fraction, tone) {
  const filled = element("div", `bar ${tone}`);
  filled.style.width = `${100 * fraction}%`;
  return [element("span", "note", label), element("div", "track", filled)];
}

export function showPrivacy({ cover, cost, currency }) {
  const [verdict, ...rest] = cover.sentences;
  const bars = cover.is_settled
    ? [...bar("Hidden", cover.hidden_fraction, "grid"), ...bar("In own mode", cover.hidden_in_own_mode_fraction, "load")]
    : [];
  byId("cover").replaceChildren(element("p", "", verdict), ...bars, ...rest.map((line) => element("p", "note", line)));
  const digits = cost.counted_s < 3600 ? 3 : 2;
  const priced = cost.bill != null;
  byId("cost-note").hidden = !priced;
  setText("cost-window", `over ${duration(cost.counted_s)}`);
  setFacts("cost", [
    ["Charged", number(cost.charged_kwh, digits, "kWh")],
    ["Discharged", number(cost.discharged_kwh, digits, "kWh")],
    ["Losses, estimated", number(cost.losses_kwh, digits, "kWh")],
    priced && ["Losses in money", number(cost.losses_value, digits, currency)],
    priced && ["Bill", number(cost.bill, digits, currency)],
    cost.bill_in_own_mode != null && ["Bill in own mode, estimated", number(cost.bill_in_own_mode, digits, currency)],
    priced && ["Bill without battery", number(cost.bill_without_battery, digits, currency)],
  ]);
}
