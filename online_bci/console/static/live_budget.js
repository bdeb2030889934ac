// Moving along the curve while the decoder runs.
import { budgetSlider } from "./curve.js";
import { $, setText } from "./dom.js";
import { ask, on, state } from "./link.js";

const SETTLE_MS = 300; // each change ends a command, so wait until the hand has come to rest
let timer = null;

let wanted = null;

async function send() {
  const mine = timer;
  clearTimeout(timer);
  await ask("set_budget", { false_per_minute: wanted }, $("change-error"));
  if (timer !== mine) return;
  timer = null;
  show(state);
}

const slider = budgetSlider($("live-curve"), (budget) => {
  clearTimeout(timer);
  [wanted, timer] = [budget, setTimeout(send, SETTLE_MS)];
});
$("stop-decoder").addEventListener("click", () => timer && send(), true);

// Arrow keys steer: the simulated person's come from the keyboard, and a real person's from `press`.
// So they move the slider only for someone who has come to it with Tab.
const input = $("live-curve").querySelector("input");
let tabbed = false;
input.addEventListener("keyup", ({ key }) => (tabbed ||= key === "Tab"));
for (const type of ["blur", "pointerdown"]) input.addEventListener(type, () => (tabbed = false));
input.addEventListener("keydown", (event) => {
  if (!event.key.startsWith("Arrow")) return;
  if (tabbed) event.stopPropagation();
  else event.preventDefault();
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
    ? "From calibration. It changes at once."
    : "From calibration, at the decoder's threshold.");
}

on("decoder", show);
