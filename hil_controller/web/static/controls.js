// The owner's controls on the home's page.

import { request } from "./link.js";
import { byId, clockTime, setText, showText } from "./view.js";

let shown = null;
let settling = null; // a timer, from a move of the slider until the answer to it

export function showControls(controls) {
  shown = controls;
  const { paused, watch_only, opt_out_until_s, privacy_weight, configured_privacy_weight } = controls;
  setText("pause", paused ? "Resume control" : "Pause control");
  const pauseNote = paused ? "Stays paused until you resume, also after a restart." : "Hands the battery back to its inverter.";
  setText("pause-note", watch_only ? "Only watching: nothing is written to the inverter." : pauseNote);

  const optedOut = opt_out_until_s != null;
  setText("service-note", optedOut ? `out until ${clockTime(opt_out_until_s, { weekday: "short" })}` : "opted in");
  byId("opt-out").hidden = byId("opt-out-hours").hidden = optedOut;
  byId("rejoin").hidden = !optedOut;

  const isOwnChoice = privacy_weight !== configured_privacy_weight;
  showText("weight-reset", isOwnChoice ? `Reset to ${configured_privacy_weight}` : null);
  if (settling !== null) return;
  byId("weight").max = Math.max(20, Math.ceil(privacy_weight), Math.ceil(configured_privacy_weight));
  byId("weight").value = privacy_weight;
  showWeight(privacy_weight);
}

const showWeight = (weight) => setText("weight-value", weight ? `${weight}` : "0 (off)");

async function command(change) {
  try {
    const { controls, stored } = await request("controls", change);
    shown = controls;
    showText("command-error", stored ? null : "Done, but not saved: a restart will undo it. Check the disk.");
  } catch (error) {
    const unheard = "The controller did not answer, so this may not have taken effect.";
    showText("command-error", error.status ? `Refused: ${error.message}.` : unheard);
  }
  showControls(shown);
}

const on = (id, event, handler) => byId(id).addEventListener(event, handler);
on("pause", "click", () => command({ paused: !shown.paused }));
on("opt-out", "click", () => command({ opt_out_h: Number(byId("opt-out-hours").value) }));
on("rejoin", "click", () => command({ opt_out_h: 0 }));
on("weight-reset", "click", () => {
  clearTimeout(settling);
  settling = null;
  command({ privacy_weight: null });
});

// Arrow keys fire a change for each step, and each command is a write to the disk.
on("weight", "input", ({ target }) => {
  showWeight(target.valueAsNumber);
  clearTimeout(settling);
  const timer = setTimeout(async () => {
    await command({ privacy_weight: target.valueAsNumber });
    if (settling === timer) settling = null;
    showControls(shown);
  }, 600);
  settling = timer;
});
