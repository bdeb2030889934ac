// The form that starts the decoder: it offers what the chosen model can do.
import { budgetSlider } from "./curve.js";
import { $, notice, percent, sentence, setText, warnings } from "./dom.js";
import { ask, on, state } from "./link.js";
import { whose } from "./people.js";

const HOLDS = {
  intent: "Hold commands back at rest, with closed eyes, and when the signal is unlike calibration",
  pause: "Hold commands back while the signal looks like a pause",
};
const form = $("serve");
const { model, port, threshold, hold } = form.elements;
const slider = budgetSlider($("serve-curve"));
let described = null;
let version = null; // a sitting or a recalibration may write the file anew
let choices = null;

function showChoices() {
  const curve = hold.checked ? choices?.curve : null;
  slider.show(curve, { budget: state.budgets?.[described] });
  setText($("serve-whose"), choices && whose(choices));
  warnings($("model-warnings"), choices?.warnings.map(sentence) ?? []);
  $("threshold-box").hidden = threshold.disabled = Boolean(curve) || !choices;
  threshold.placeholder = choices && hold.checked ? `${percent(choices.threshold)}, the model's own` : "the usual one";
  $("hold-box").hidden = !choices?.detector;
  setText($("hold-words"), HOLDS[choices?.detector]);
  notice($("model-note"), choices?.fit_for === "nothing yet" && !choices.warnings.length ? choices.verdict : null);
}

/** To be called whenever another model may have been chosen. */
export async function describeModel() {
  const name = model.value;
  const modified = state.files.models.find((each) => each.name === name)?.modified;
  if (name === described && modified === version) return;
  [described, version, choices, hold.checked, threshold.value] = [name, modified, null, true, ""];
  showChoices();
  if (!name) return;
  const { result } = await ask("describe_model", { model: name }, $("serve-error"));
  if (name !== described) return;
  choices = result;
  showChoices();
}

on("budgets", showChoices);
model.onchange = describeModel;
hold.onchange = showChoices;

form.onsubmit = (event) => {
  event.preventDefault();
  const fields = {
    model: model.value,
    port: port.value ? port.valueAsNumber : null,
    threshold: threshold.value && !threshold.disabled ? threshold.valueAsNumber / 100 : null,
    hold: hold.checked,
    false_per_minute: slider.budget,
  };
  ask("serve", fields, $("serve-error"));
};
