// The slower parts of the home's page: the plan, privacy and its cost.

import { timeChart } from "./charts.js";
import { byId, clockTime, duration, element, number, setFacts, setText } from "./view.js";

const HALF_HOUR_S = 1800;
const LEAST_TO_HIDE_BITS = 0.2;
const SOURCES = {
  fixed: "Your fixed schedule",
  file: "Your schedule file",
  fallback: "No plan in force",
};

let planChart;
let planShape;

export function showPlan({ source, made_s, currency, half_hours, ...costs }) {
  const unit = currency ? `, ${currency}/kWh` : " per kWh";
  const lines = [
    { key: "forecast_kw", label: "Expected use", colour: "load", fill: true, width: 1 },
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
    `Expected over these 24 hours: ${money(costs.expected_cost)} with wear, of which ${money(costs.privacy_cost)} ` +
    `is for privacy. ${ownMode}Without a battery: ${money(costs.cost_without_battery)}.`;
  const unpriced = half_hours[0].import_price == null ? "Set a [tariff] in the config to see prices and money." : "";
  setText("plan-note", costs.expected_cost == null ? unpriced : expected);
}

function bar(label, bits, fullBits, tone) {
  const filled = element("div", `bar ${tone}`);
  filled.style.width = `${(100 * bits) / fullBits}%`;
  return [element("span", "note", label), filled, element("span", "", number(bits, 2, "bit"))];
}

function leakBlock(leak) {
  const { step_s, samples, samples_needed, rough, mi_bits, mi_without_battery_bits: bare_bits } = leak;
  const every = { 1: "second", 60: "minute" }[step_s] ?? `${step_s} s`;
  const block = (headline, note, ...bars) =>
    element(
      "div",
      "leak",
      element("p", "row", element("b", "", `Read every ${every}`), element("strong", "", headline)),
      ...bars,
      element("p", "note", note),
    );
  if (mi_bits == null) return block("", `Needs ${duration((samples_needed - samples) * step_s)} more data.`);
  const span = duration(samples * step_s);
  if (bare_bits < LEAST_TO_HIDE_BITS) return block("", `The load changed too little in ${span} to tell.`);
  return block(
    `${number(100 * Math.max(0, 1 - mi_bits / bare_bits), 0, "%")} less`,
    rough ? `A rough figure, from only ${span}.` : `Over ${span}.`,
    ...bar("With battery", mi_bits, bare_bits, "grid"),
    ...bar("Without", bare_bits, bare_bits, "load"),
  );
}

export function showPrivacy({ recent, day, cost, currency }) {
  byId("leaks").replaceChildren(...[recent, day].filter(Boolean).map(leakBlock));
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
