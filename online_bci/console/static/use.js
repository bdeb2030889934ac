// Step 3: start or watch a decoder, and show what it publishes.
import { REST, headings, icon, title } from "./classes.js";
import { $, html, notice, percent, redraw, sentence, setText, warnings } from "./dom.js";
import { steer } from "./game.js";
import { ask, on, state } from "./link.js";
import "./choosing.js";
import "./live_budget.js";
import "./lost_electrodes.js";
import { modelOptions, samePerson } from "./people.js";
import { describeModel } from "./serve_form.js";

const STATUSES = {
  ok: ["good", "● Decoding"],
  warming_up: ["warn", "○ Warming up"],
  waiting: ["warn", "○ Waiting"],
  artifact: ["warn", "▲ Artifact"],
  bad_signal: ["bad", "▲ Bad signal"],
  no_signal: ["bad", "▲ No signal"],
  silent: ["bad", "▲ No frames"],
  stopped: ["bad", "■ Stopped"],
};
const ARROW_KEYS = { ArrowRight: 0, ArrowDown: 90, ArrowLeft: 180, ArrowUp: 270 };
const HIDDEN_CUE = "hidden_cue";
let newestModel;
let wantedModel; // until it is listed
let heldKey;

export function chooseModel(name) {
  wantedModel = state.files.models.some((model) => model.name === name) ? null : name;
  if (!wantedModel) $("serve").elements.model.value = name;
  describeModel();
}

/** The newest model of the person who is named in Train; with nobody named, the newest of all. */
function newestOwn(models) {
  const named = $("person").value.trim();
  const nobodys = !models.some(({ person }) => person);
  return models.find(({ person }) => !named || nobodys || samePerson(person, named))?.name ?? "";
}

on("files", ({ files: { models } }) => {
  for (const form of [$("serve"), $("watch")]) {
    const list = form.elements.model;
    const before = list.value;
    redraw(list, models.map(({ name, person, date }) => [name, person, date]), () => [
      html("option", { value: "" }, form === $("watch") ? "Not known" : "Choose…"),
      ...modelOptions(models, before),
    ]);
  }
  if (newestOwn(models) !== newestModel) $("serve").elements.model.value = newestModel = newestOwn(models);
  if (wantedModel) chooseModel(wantedModel);
  else describeModel();
});

$("person").addEventListener("change", () => {
  $("serve").elements.model.value = newestModel = newestOwn(state.files.models);
  describeModel();
});

on("files source", ({ files, source }) => {
  const missing = !files.models.length ? "No model yet. Train one in step 2."
    : !source ? "No amplifier yet. Connect one in step 1." : null;
  notice($("serve-needs"), missing);
  $("start-decoder").disabled = Boolean(missing);
});

$("watch").onsubmit = (event) => {
  event.preventDefault();
  ask("watch", Object.fromEntries(new FormData(event.target)), $("watch-error"));
};
$("stop-decoder").onclick = () => ask("stop_decoder");

function readout(node, name, classes, otherwise) {
  node.classList.toggle("none", name == null);
  redraw(node, [name, classes, otherwise], () =>
    name == null ? [otherwise] : [icon(name, classes), html("span", {}, title(name))]);
}

function bar(name, classes, threshold) {
  const line = html("b");
  line.style.left = `${100 * threshold}%`;
  return html("div", { class: "bar" },
    html("div", { class: "name" }, icon(name, classes), html("span", {}, title(name))),
    html("div", { class: "track thick" }, html("i")), html("output", { "aria-live": "off" }),
    html("div", { class: "track evidence" }, html("i"), name === REST || threshold == null ? null : line),
    html("small"));
}

function showBars({ probabilities, evidence, label, command }, classes, threshold) {
  redraw($("bars"), [classes, threshold], () => classes.map((name) => bar(name, classes, threshold)));
  [...$("bars").children].forEach((row, index) => {
    const values = [probabilities?.[index], evidence?.[index]];
    row.classList.toggle("top", classes[index] === label);
    row.classList.toggle("held", classes[index] === command);
    row.querySelectorAll("i").forEach((fill, n) => (fill.style.width = `${100 * (values[n] ?? 0)}%`));
    row.querySelectorAll("output, small").forEach((text, n) => setText(text, percent(values[n])));
  });
}

on("decoder", ({ decoder }) => {
  $("use-setup").hidden = Boolean(decoder);
  $("use-live").hidden = !decoder;
  if (!decoder) return;
  const { endpoint, own, model, threshold, note } = decoder;
  setText($("endpoint"), endpoint);
  setText($("endpoint-detail"), `JSON over ZeroMQ${model ? `, from ${model}` : ""}`);
  setText($("whose"), !decoder.whose ? "Not known" : decoder.whose.person ?? "Not named");
  setText($("whose-detail"), decoder.whose && (decoder.whose.date ? `model from ${decoder.whose.date}` : "undated model"));
  $("watch").elements.endpoint.value = endpoint;
  setText($("stop-decoder"), own ? "Stop the decoder" : "Stop watching");
  setText($("evidence-note"), [
    threshold == null ? "Thick: probability. Thin: evidence." :
      `Thick: probability. Thin: evidence, of which a command needs ${percent(threshold)}.`,
    note ?? "",
  ].join(" "));
});

on("decoder decision imagined", ({ decoder, decision, imagined }) => {
  const classes = decoder?.classes ?? [];
  steer(decision?.command, classes);
  if (!decoder) return;
  const now = decision ?? { status: "silent", detail: "The console is not answering." };
  const [level, words] = STATUSES[now.status] ?? ["bad", now.status];
  $("status").dataset.level = level;
  setText($("status"), words);
  const cause = (decoder.own && now.cause) || now.detail;
  const held = now.status === "ok" ? cause : null;
  // An artifact that lasts comes with advice, which the one line under the status would cut off.
  const advice = held ?? (now.status === "artifact" && now.reason && now.reason !== "artifact" ? cause : null);
  setText($("status-detail"), advice ? null : cause);
  const { held_back: lasting, ...warned } = now.notices ?? {};
  // A failing electrode has a notice of its own, with a button.
  notice($("held-back"), sentence((!(decoder.own && now.failing) && lasting) || advice));
  warnings($("decoder-warnings"), [...Object.values(warned), ...decoder.log].map(sentence));
  setText($("latency"), now.latency_ms == null ? "–" : `${now.latency_ms.toFixed(1)} ms`);
  readout($("label"), now.label, classes, "None");
  const enough = decoder.threshold != null && now.evidence?.some((value, index) => value >= decoder.threshold && classes[index] !== REST);
  readout($("command"), now.command, classes, held || enough ? "Held back" : "None");
  $("cue-box").hidden = !decoder.cued && !decoder.simulated;
  setText($("cue-title"), decoder.simulated ? "Imagining" : "Cue");
  if (decoder.simulated) readout($("cue"), imagined, classes, "Nothing");
  else if (now.cue === HIDDEN_CUE) readout($("cue"), null, classes, "Hidden");
  else readout($("cue"), now.cue, classes, "Pause");
  showBars(now, classes, decoder.threshold);
  $("imagine-box").hidden = !decoder.simulated;
  redraw($("imagine"), [classes, imagined], () => imaginable().map((name, key) =>
    html("button", { value: key, "aria-pressed": String(name === imagined), click: () => imagine(name) },
      html("kbd", {}, String(key)), name == null ? "Nothing" : title(name))));
});

const imaginable = () => [null, ...(state.decoder?.classes ?? []).filter((name) => name !== REST)];
const imagine = (name) => ask("imagine", { name });

// A digit chooses what the simulated person imagines; an arrow key does so while it is held.
function onKey({ key, type, repeat, ctrlKey, altKey, metaKey, target }) {
  if (target.matches?.("select, input:not([type=range])")) return false;
  if (state.step !== "use" || !state.decoder?.simulated || ctrlKey || altKey || metaKey) return false;
  const steered = [...headings(state.decoder.classes)].find(([, angle]) => angle === ARROW_KEYS[key])?.[0];
  const name = steered ?? (/^\d$/.test(key) ? imaginable()[key] : undefined);
  if (name === undefined) return false;
  if (type === "keydown" && !repeat) imagine(name);
  if (type === "keyup" && steered && heldKey === key) imagine(null);
  if (type === "keyup" && heldKey === key) heldKey = null;
  if (type === "keydown") heldKey = key;
  return true;
}

for (const type of ["keydown", "keyup"]) {
  addEventListener(type, (event) => onKey(event) && event.preventDefault());
}
