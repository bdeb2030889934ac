// Moving along the curve while the decoder runs.
import { budgetSlider } from "./curve.js";
import { $, setText } from "./dom.js";
import { ask, on, state } from "./link.js";

const SETTLE_MS = 300; // each change ends a command, so wait until the hand has come to rest
let timer = null;

const slider = budgetSlider($("live-curve"), (budget) => {
  clearTimeout(timer);
  const mine = (timer = setTimeout(async () => {
    await ask("set_budget", { false_per_minute: budget }, $("change-error"));
    if (timer !== mine) return;
    timer = null;
    show(state);
  }, SETTLE_MS));
});

function show({ decoder }) {
  $("budget").hidden = !decoder?.curve;
  if (!decoder?.curve) {
    clearTimeout(timer);
    timer = null;
  }
  if (timer) return;
  slider.show(decoder?.curve, { inForce: true, fixed: !decoder?.own });
  setText($("budget-hint"), decoder?.own
    ? "From calibration. A change takes effect at once."
    : "From calibration, at the decoder's threshold.");
}

on("decoder", show);
