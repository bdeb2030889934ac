// The person, the protocol and its briefing. Train and Record share one set, which moves to the step that is open.
import { icon, title } from "./classes.js";
import { $, choice, count, duration, html, redraw, setText } from "./dom.js";
import { ask, on, state } from "./link.js";
import { peopleIn } from "./people.js";

const TIMING = {
  cross_s: "Cross (s)",
  imagery_s: "Imagery (s)",
  pause_s: "Pause (s)",
  jitter_s: "Pause jitter (s)",
  break_s: "Break (s)",
  block_s: "Each eye block (s)",
};
const NUMBERS = ["runs", "trials", ...Object.keys(TIMING)];
const fields = $("protocol-fields");
const boxes = () => [...$("classes").querySelectorAll("input")];

const field = (name) => fields.querySelector(`[name=${name}]`);

function protocol() {
  const ticked = boxes().filter((box) => box.checked).map((box) => box.value);
  const others = field("others").value.split(",").map((name) => name.trim()).filter(Boolean);
  const numbers = NUMBERS.map((key) => [key, Number(field(key).value)]);
  const idle_s = field("idle_s").value ? Number(field("idle_s").value) : null;
  return { classes: [...ticked, ...others], ...Object.fromEntries(numbers), idle_s };
}

/** What a request to record and one to train have in common. */
export const sessionFields = () => ({ protocol: protocol(), name: field("name").value, person: $("person").value });

/** A recalibration takes only the pace from these fields. */
export function recalibrationFields() {
  const { protocol: { cross_s, imagery_s, pause_s, jitter_s, idle_s }, name, person } = sessionFields();
  return { name, person, pace: { cross_s, imagery_s, pause_s, jitter_s, rest_s: idle_s ?? undefined } };
}

export function chooseClasses(classes) {
  for (const box of boxes()) box.checked = classes.includes(box.value);
  field("others").value = classes.filter((name) => !state.options.classes.includes(name)).join(", ");
  preview();
}

function drawTrial({ cross_s, imagery_s, pause_s, jitter_s }) {
  const longest = Number((pause_s + jitter_s).toFixed(2));
  const phases = [
    ["Cross", cross_s, cross_s],
    ["Imagine", imagery_s, imagery_s],
    ["Pause", pause_s + jitter_s / 2, jitter_s ? `${pause_s}–${longest}` : pause_s],
  ];
  $("trial").replaceChildren(...phases.map(([name, seconds, text]) => {
    const item = html("li", {}, name, html("small", {}, `${text} s`));
    item.style.flex = 100 * seconds;
    return item;
  }));
}

async function preview() {
  const settings = protocol();
  for (const tile of $("classes").children) {
    const { value } = tile.control;
    const beside = boxes().filter((box) => box.checked || box.value === value);
    tile.querySelector("svg").replaceWith(icon(value, beside.map((box) => box.value)));
  }
  const { result } = await ask("plan", { protocol: settings }, fields.closest("form").querySelector("[role=alert]"));
  setText($("plan"), result && `${count(result.n_trials, "trial")}, about ${duration(result.duration_s)}`);
  if (result) drawTrial(settings);
}

on("options", ({ options }) => {
  if ($("classes").children.length) return; // reconnected: keep what was typed
  $("classes").append(...options.classes.map((name) =>
    choice({ type: "checkbox", name: "class", value: name, checked: options.protocol.classes.includes(name) },
      title(name), null, icon(name, [name]))));
  $("timing").append(...Object.entries(TIMING).map(([name, text]) =>
    html("label", {}, text, html("input", { name, type: "number", min: 0, step: "any", required: true }))));
  $("timing").append(html("label", {}, "Do nothing (s)",
    html("input", { name: "idle_s", type: "number", min: 0, step: "any", placeholder: "as a block" })));
  for (const key of NUMBERS) field(key).value = options.protocol[key];
  preview();
});

on("files", ({ files }) => {
  redraw($("people"), peopleIn([...files.models, ...files.recordings]), (names) =>
    names.map((value) => html("option", { value })));
});

on("step", ({ step }) => {
  const places = $(`step-${step}`).querySelectorAll("[data-holds]");
  for (const place of places) if (!place.children.length) place.append($(place.dataset.holds));
  if (places.length) preview();
});

fields.oninput = preview;
// A field inside closed details cannot show why it is wrong.
fields.addEventListener("invalid", () => (fields.querySelector("details").open = true), true);
