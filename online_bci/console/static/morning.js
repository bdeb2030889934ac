// One person's page: the first day's steps, and after that the one button.
import { REST, title } from "./classes.js";
import { $, html, notice, redraw, sentence, setText, svg, warnings } from "./dom.js";
import { ask, on, state } from "./link.js";
import { drawProgress } from "./progress.js";
import { chooseClasses } from "./protocol_fields.js";
import { leaveScreen, takeScreen } from "./stage.js";

const STEPS = {
  model: ["Open the model", "Opening the model…"],
  connect: ["Connect the headset", "Connecting the headset…", "A wireless one can take half a minute."],
  cap: ["Check the cap", "Checking the cap…", "Sit still for a few seconds, with the eyes open. Then the cues begin by themselves."],
  recalibrate: ["Recalibrate", "Recalibrating…"],
  decoder: ["Start the decoder", "Starting the decoder…"],
  output: ["Press the keys", "Nearly there…"],
};
const MARKS = { done: "✓", now: "●", stuck: "▲", later: "○" };
const TROUBLES = {
  no_signal: "No signal comes. Check that the headset is on and near; it goes on by itself once it is back.",
  silent: "The decoder has gone silent. If this lasts, press Stop and start again.",
};
const HOW_TO_IMAGINE = "The simulated person imagines nothing until you tell them: go to Use, and press a digit key, such as 1. Press 0 to make them rest.";
const FOLLOWS_THE_BOARD = "The simulated person chooses each item in turn.";
const USUAL_KEYS = ["space", "enter", "left", "right", "up", "down", "tab", "page_down"];
// Where the console itself can mend a problem.
const MENDED_IN = { model: "train", other_person: "train", other_classes: "train", warnings: "train",
  connect: "connect", replayed: "connect", electrode: "connect", unlike: "connect" };

const part = (name) => $(`morning-${name}`);
const node = (tag, name, attributes = {}, ...children) => html(tag, { id: `morning-${name}`, ...attributes }, ...children);
const request = (action, fields) => ask(action, fields, part("error"));
const link = (step, words, kind = "") => html("a", { class: `button ${kind}`, href: `#${step}` }, words);
const isReady = ({ headset, model, keys, board }) => Boolean(headset && model && (keys || board));

document.head.append(html("link", { rel: "stylesheet", href: "morning.css" }));
document.querySelector("nav").prepend(node("a", "link", { href: "#morning", hidden: true }));
document.querySelector("header").after(node("p", "guide", { class: "notice", hidden: true }));
document.querySelector("main").prepend(html("section", { id: "step-morning", "aria-label": "Every morning", hidden: true },
  node("div", "main", { class: "card" },
    node("p", "headline", { role: "status", tabindex: -1 }),
    node("p", "detail"),
    node("p", "error", { class: "notice bad", role: "alert", hidden: true }),
    node("ul", "notices", { class: "plain", role: "alert" }),
    node("div", "ways", { class: "row" }),
    node("ol", "first-day", { class: "plain" }),
    node("button", "start", { class: "primary", click: () => start(true) }, "Start"),
    node("button", "resume", { click: () => start(false) }, "The cap has stayed on: start without recalibrating"),
    node("div", "live", { class: "readouts" },
      html("div", {}, html("h2", {}, "Command"), node("p", "command", { class: "readout" })),
      node("div", "arrival", {}, html("h2", {}, "Last key to arrive here"), node("p", "key", { class: "readout" }, "None"))),
    node("ol", "steps", { class: "plain" })),
  html("div", { class: "column" },
    // Far from Start, so that neither a double click nor the person's own click can reach it.
    node("button", "stop", { click: () => request("stop_morning") }, "Stop"),
    node("div", "cap", { class: "card" }, html("h2", {}, "Electrodes"),
      node("p", "quality"), html("div", { id: "morning-head" })),
    node("div", "facts-card", { class: "card" },
      node("dl", "facts", { class: "facts" }),
      node("p", "other", { class: "notice", hidden: true }),
      html("div", { class: "row" },
        node("button", "keep", { click: () => request("keep_headset") }, "Use it from now on"),
        node("button", "edit", { click: editOutput }, "Keys or board…"))),
    node("div", "weeks-card", { class: "card" }, html("h2", {}, "The weeks"), node("div", "weeks"), node("p", "trend", { class: "hint" })))));

document.body.append(node("dialog", "output", { "aria-labelledby": "morning-output-title" },
  html("form", { class: "card", submit: saveOutput },
    node("h2", "output-title", {}, "What should the commands do?"),
    ...[["keys", "Press keys"], ["board", "Choose on a board: slower, and far more reliable"], ["nothing", "Nothing: another program subscribes"]]
      .map(([value, words]) => html("label", { class: "choice" }, html("input", { type: "radio", name: "use", value, change: showOutput }), words)),
    node("div", "key-part", { class: "column" }, node("div", "key-fields", { class: "fields" }),
      node("datalist", "usual-keys", {}, ...USUAL_KEYS.map((value) => html("option", { value }))),
      html("p", { class: "hint" }, "A letter, a name such as space or left, or several as in ctrl+tab."),
      html("label", { class: "tick" }, html("input", { type: "checkbox", name: "tap" }), "Tap once for each command, and do not hold the key")),
    node("label", "board-part", {}, "The board", html("select", { name: "board" })),
    node("p", "output-error", { class: "notice bad", role: "alert", hidden: true }),
    html("div", { class: "row" }, node("button", "save", { class: "primary" }, "Save"),
      html("button", { type: "button", click: () => part("output").close() }, "Cancel")))));

const fields = part("output").querySelector("form").elements;

async function start(recalibrate) {
  if (recalibrate) takeScreen();
  if ((await request("start_morning", { recalibrate })).error) leaveScreen();
}

function answer({ key }, given) {
  if (!("recalibrate" in state.morning.run.done)) takeScreen();
  request("answer_morning", { problem: key, answer: given });
}

function editOutput() {
  const { model, keys, tap, board } = state.morning;
  const labels = model.classes.filter((name) => name !== REST);
  const usual = { left_hand: "left", right_hand: labels.length > 1 ? "right" : "space", feet: labels.length > 1 ? "down" : "space" };
  const chosen = Object.keys(keys ?? {}).length > 0;
  part("key-fields").replaceChildren(...labels.map((name) => html("label", {}, title(name),
    html("input", { "data-label": name, list: "morning-usual-keys", autocomplete: "off", value: (chosen ? keys : usual)[name] }))));
  fields.use.value = board ? "board" : keys && !chosen ? "nothing" : "keys";
  // Those that Use offers, and the profile's own, which may lie in any folder.
  const boards = [...$("board-choice").options].map(({ text, value }) => new Option(text, value));
  if (board && !boards.some(({ value }) => value === board)) boards.push(new Option(board));
  fields.board.replaceChildren(...boards);
  [fields.tap.checked, fields.board.value] = [tap, board ?? "everyday"];
  notice(part("output-error"), null);
  showOutput();
  part("output").showModal();
}

function showOutput() {
  part("key-part").hidden = fields.use.value !== "keys";
  part("board-part").hidden = fields.use.value !== "board";
}

async function saveOutput(event) {
  event.preventDefault();
  const use = fields.use.value;
  const typed = [...part("key-fields").querySelectorAll("input")].map((input) => [input.dataset.label, input.value]);
  const keys = use === "keys" ? Object.fromEntries(typed) : use === "board" ? state.morning.keys ?? {} : {};
  const output = { keys, tap: fields.tap.checked, board: use === "board" ? fields.board.value : "" };
  if ((await ask("choose_output", output, part("output-error"))).error) return;
  part("output").close();
  moveFocus();
}

/** The first day's steps, as [what, where, how it was done or null]. */
function firstDay({ headset, named, model, keys, board }, source) {
  const placed = source?.channels.some(({ position }) => position);
  return [
    ["Connect the headset", "connect", headset],
    ["Name the electrodes, and mark any beside the eyes", "connect", named ? "Named" : placed || model ? "The headset names them" : null],
    ["Train a first model", "train", model?.name],
    ["Choose keys, or a board", null, keys || board ? outputInWords(state.morning) : null],
  ];
}

function outputInWords({ keys, board }) {
  if (board) return `The board “${board}”`;
  return Object.entries(keys ?? {}).map(([name, key]) => `${title(name)} presses ${key}`).join(", ") || "No keys";
}

const row = (look, words, detail, ...more) =>
  html("li", { "data-look": look }, html("b", { role: "img", "aria-label": look }, MARKS[look]),
    html("span", {}, `${words} `, detail ? html("small", {}, detail) : null), ...more);

function showFirstDay(morning, source) {
  const steps = morning.run || morning.trouble || isReady(morning) ? [] : firstDay(morning, source);
  const next = steps.findIndex(([, , done]) => !done);
  redraw(part("first-day"), steps, () => steps.map(([words, step, done], index) =>
    row(done ? "done" : index === next ? "now" : "later", words, done,
      index !== next ? null : step ? link(step, `Go to ${step === "train" ? "Train" : "Connect"}`, "primary")
        : html("button", { class: "primary", click: editOutput }, "Choose…"))));
  // After the first model, the verdict's button must not lead away from the step that is left.
  const [onward, label] = next >= 0 && !morning.keys && !morning.board ? ["#morning", "Next: Keys or a board"] : ["#use", "Next: Use"];
  for (const id of ["train-to-use", "to-use"]) {
    $(id).setAttribute("href", onward);
    setText($(id), label);
  }
  const elsewhere = state.step !== "morning" && next >= 0;
  part("guide").hidden = !elsewhere;
  if (!elsewhere) return;
  const [words, step] = steps[next];
  redraw(part("guide"), [words, step === state.step], () => [`${morning.person}'s first day. Next: `,
    step === state.step ? words : html("a", { href: `#${step ?? "morning"}` }, words)]);
}

function showSteps({ run, board }) {
  redraw(part("steps"), [run?.step, run?.done, Boolean(run?.problem), board], () => !run ? []
    : Object.entries(STEPS).map(([name, [words]]) =>
      row(name === run.step && run.problem ? "stuck" : name in run.done ? "done" : name === run.step ? "now" : "later",
        name === "output" && board ? "Start the board" : words, run.done[name])));
}

function sittingInWords(seconds) {
  if (!seconds) return "";
  const length = seconds < 100 ? `${Math.round(seconds / 5) * 5} seconds` : `${Math.round(seconds / 60)} minutes`;
  return ` The sitting takes about ${length}, or longer if it needs more trials.`;
}

function headline(morning) {
  const { person, run, trouble, others, model } = morning;
  if (run?.problem) return [run.problem.what, run.problem.advice];
  if (run?.in_use) {
    const output = run.pressing ? `${outputInWords(morning)}. Keys go to the window in front, so click the program that ${person} uses.`
      : state.board?.url ? "Open the board, and leave it in front." : "The decoder runs, and presses no keys.";
    const simulated = state.board?.url ? FOLLOWS_THE_BOARD : HOW_TO_IMAGINE;
    return [`${person} is in control`, state.decoder?.simulated ? `${output} ${simulated}` : output];
  }
  if (run) return STEPS[run.step].slice(1);
  if (trouble) return [`${person}'s profile cannot be used`, `${trouble}${/[.?]$/.test(trouble) ? "" : "."} This page notices when the file is mended.`];
  if (isReady(morning)) return [`Put ${person}'s cap on, and switch the headset on`, `Start checks the cap and recalibrates.${sittingInWords(morning.sitting_s)}`];
  const mistyped = others.length && !model ? ` This folder also has profiles for ${new Intl.ListFormat("en").format(others)}.` : "";
  return [`${person}'s first day`, `What you choose is kept, so that from tomorrow it takes one button.${mistyped}`];
}

function ways({ run }, boardUrl) {
  const { problem } = run ?? {};
  if (!problem) return run?.in_use && boardUrl ? [node("a", "board", { class: "button primary", href: boardUrl, target: "board" }, "Open the board")] : [];
  const step = MENDED_IN[problem.key];
  return [
    node("button", "again", { class: "primary", click: () => answer(problem, "again") }, "Try again"),
    ...Object.entries(problem.ways).map(([given, words]) => html("button", { value: given, click: () => answer(problem, given) }, words)),
    step && link(step, step === "train" ? "Go to Train" : "Go to Connect"),
  ];
}

function dayInWords(date) {
  if (!date) return "Not recorded";
  const days = Math.round((new Date().setHours(0, 0, 0, 0) - new Date(`${date.slice(0, 10)}T00:00`)) / 864e5);
  return `${date.slice(0, 10)}${Number.isNaN(days) ? "" : `, ${new Intl.RelativeTimeFormat("en", { numeric: "auto" }).format(-days, "day")}`}`;
}

function showFacts(morning) {
  const { model, headset, other_headset, file, keys, board } = morning;
  const rows = [
    model && ["Model", model.trouble ?? (model.owner ? `${model.owner}'s` : "It does not say whose"), model.trouble ? null : model.name],
    model && !model.trouble && ["Last learned", dayInWords(model.date)],
    headset && ["Headset", headset],
    (keys || board) && ["Commands", outputInWords(morning)],
    ["Profile", file],
  ].filter(Boolean);
  redraw(part("facts"), rows, () => rows.map(([term, value, hint]) =>
    html("div", {}, html("dt", {}, term), html("dd", {}, value, hint ? html("small", {}, hint) : null))));
  notice(part("other"), other_headset && `Another one is connected now: ${other_headset}.`);
  part("keep").hidden = !other_headset;
  part("edit").hidden = !model?.classes;
}

/** Never onto Stop while keys are pressed: the person's own Space or Enter would end it. */
function moveFocus() {
  if (state.step !== "morning" || document.querySelector("dialog[open]")) return;
  const next = [part("again"), part("board"), part("start"), part("first-day").querySelector(".primary")];
  (next.find((each) => each && !each.hidden) ?? part("headline")).focus({ preventScroll: true });
}

let scene; // what the carer is being asked to do, to move the focus only when that changes
let introduced = false;

on("morning step source board recording decoder", ({ morning, step, source, board, recording }) => {
  if (!morning) {
    if (step === "morning") location.hash = "connect";
    return;
  }
  const { person, run, model } = morning;
  if (!introduced && state.options) {
    introduced = true;
    $("person").value = person;
    if (morning.classes.length) chooseClasses(morning.classes);
    document.title = `${person}: online-bci`;
  }
  part("link").hidden = false;
  setText(part("link"), person);
  const [heading, detail] = headline(morning);
  setText(part("headline"), heading);
  setText(part("detail"), detail);
  part("main").dataset.look = run?.problem || (!run && morning.trouble) ? "stuck" : run?.in_use ? "done" : "";
  redraw(part("ways"), [run?.problem, run?.in_use, board?.url], () => ways(morning, board?.url));
  part("start").hidden = Boolean(run || morning.trouble) || !isReady(morning);
  part("resume").hidden = part("start").hidden || !dayInWords(model.date).endsWith("today");
  part("stop").hidden = !run;
  part("live").hidden = !run?.in_use || Boolean(board?.url);
  part("arrival").hidden = !run?.pressing;
  part("cap").hidden = !(source && run?.step === "cap");
  part("weeks-card").hidden = !model?.progress?.length || !part("cap").hidden;
  if (!part("weeks-card").hidden) drawProgress(part("weeks"), model.progress);
  setText(part("trend"), model?.trend);
  showFirstDay(morning, source);
  showSteps(morning);
  showFacts(morning);
  const now = JSON.stringify([step, heading, recording?.phase === "over"]);
  if (now === scene) return;
  scene = now;
  if (!run || run.problem || run.in_use) leaveScreen();
  requestAnimationFrame(moveFocus); // after the stage has closed
});

// The map that Connect has drawn, which is ahead of this listener.
on("source quality step", () => {
  if (state.step !== "morning") return;
  setText(part("quality"), $("quality-summary").textContent);
  redraw(part("head"), [state.source?.channels, state.quality], () => [
    svg("svg", { viewBox: $("head").getAttribute("viewBox"), role: "img", "aria-label": $("head").ariaLabel }, ...$("head").cloneNode(true).children)]);
});

on("morning decoder decision", ({ morning, decision }) => {
  if (!morning) return;
  const now = morning.run?.in_use ? decision : null;
  const lines = [morning.failure, ...(morning.run?.warnings ?? []), ...(now ? state.decoder?.log ?? [] : []),
    TROUBLES[now?.status], ...Object.values(now?.notices ?? {})];
  warnings(part("notices"), lines.filter(Boolean).map((line) => sentence(line.replace("recalibrate in Train", "press Stop and then Start"))));
  setText(part("command"), now?.command ? title(now.command) : "None");
  part("command").classList.toggle("none", !now?.command);
});

// While this page is in front, the person's keys come here. They must not work its buttons.
addEventListener("keydown", (event) => {
  if (!state.morning?.run?.in_use) return;
  const name = event.key === " " ? "space" : event.key.replace(/^Arrow/, "").toLowerCase();
  const plain = (key) => key.toLowerCase().split(/\+(?=.)/).at(-1).replace("_", "").replace(/^esc$/, "escape").replace("return", "enter");
  const theirs = state.morning.run.pressing && Object.values(state.morning.keys).find((key) => plain(key) === name);
  if (theirs) setText(part("key"), theirs);
  if (theirs && !(event.target.matches("input") && name !== "enter")) {
    event.preventDefault();
    event.stopImmediatePropagation();
  } else if (name === "escape" && state.step === "morning" && !part("output").open) request("stop_morning");
}, true);
