// Step 2: set a session up, and show how the last one went.
import { icon, title } from "./classes.js";
import { $, choice, count, duration, facts, html, notice, setText } from "./dom.js";
import { ask, on } from "./link.js";
import { leaveScreen, takeScreen } from "./stage.js";

const TIMING = {
  cross_s: "Cross (s)",
  imagery_s: "Imagery (s)",
  pause_s: "Pause (s)",
  jitter_s: "Pause jitter (s)",
  break_s: "Break (s)",
  block_s: "Each eye block (s)",
};
const form = $("protocol");

function protocol() {
  const data = new FormData(form);
  const others = data.get("others").split(",").map((name) => name.trim()).filter(Boolean);
  const numbers = ["runs", "trials", ...Object.keys(TIMING)].map((key) => [key, Number(data.get(key))]);
  const idle_s = data.get("idle_s") ? Number(data.get("idle_s")) : null;
  return { classes: [...data.getAll("class"), ...others], ...Object.fromEntries(numbers), idle_s };
}

async function preview() {
  const settings = protocol();
  for (const tile of $("classes").children) {
    const { value } = tile.control;
    const beside = [...$("classes").querySelectorAll("input")].filter((box) => box.checked || box.value === value);
    tile.querySelector("svg").replaceWith(icon(value, beside.map((box) => box.value)));
  }
  const { result } = await ask("plan", { protocol: settings }, $("record-error"));
  setText($("plan"), result && `${count(result.n_trials, "trial")}, about ${duration(result.duration_s)}`);
  if (!result) return;
  const { cross_s, imagery_s, pause_s, jitter_s } = settings;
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

on("options", ({ options }) => {
  if ($("classes").children.length) return; // reconnected: keep what was typed
  $("classes").append(...options.classes.map((name) =>
    choice({ type: "checkbox", name: "class", value: name, checked: options.protocol.classes.includes(name) },
      title(name), null, icon(name, [name]))));
  $("timing").append(...Object.entries(TIMING).map(([name, text]) =>
    html("label", {}, text, html("input", { name, type: "number", min: 0, step: "any", required: true }))));
  $("timing").append(html("label", {}, "Do nothing (s)",
    html("input", { name: "idle_s", type: "number", min: 0, step: "any", placeholder: "as a block" })));
  for (const key of ["runs", "trials", ...Object.keys(TIMING)]) {
    form.elements[key].value = options.protocol[key];
  }
  preview();
});

on("source", ({ source }) => {
  $("record-needs").hidden = Boolean(source);
  $("start-recording").disabled = !source;
});

form.oninput = preview;
// A field inside closed details cannot show why it is wrong.
form.addEventListener("invalid", () => (form.querySelector("details").open = true), true);

form.onsubmit = async (event) => {
  event.preventDefault();
  const fields = { protocol: protocol(), name: form.elements.name.value };
  takeScreen();
  setText($("start-recording"), "Starting…");
  if ((await ask("record", fields, $("record-error"))).error) leaveScreen();
  setText($("start-recording"), "Start recording");
};

function timingText({ n, median_ms, worst_ms, clock_ms }) {
  const clocks = `the clocks agree within ${clock_ms.toFixed(1)} ms`;
  if (!n) return `This browser does not tell when it showed a cue; ${clocks}`;
  return `${median_ms.toFixed(0)} ms from marker to screen in the median, ` +
    `${worst_ms.toFixed(0)} ms at worst, over ${count(n, "cue")}; ${clocks}`;
}

on("recording", ({ recording }) => {
  $("recorded").hidden = recording?.phase !== "over";
  if ($("recorded").hidden) return;
  const { file, trials_done, n_trials, trials_dropped, timing, reason } = recording;
  setText($("recorded-title"), `${trials_done} of ${count(n_trials, "trial")} saved`);
  notice($("recorded-fault"), reason);
  facts($("recorded-facts"), [
    ["File", file],
    ["Dropped trials", String(trials_dropped)],
    ...(timing ? [["Cue timing", timingText(timing)]] : []),
  ]);
  $("to-calibrate").hidden = !trials_done;
});
