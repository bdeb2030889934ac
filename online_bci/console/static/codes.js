// Giving the event codes of recordings their classes.
import { title } from "./classes.js";
import { $, count, html, notice, redraw, setText } from "./dom.js";
import { ask, on, state } from "./link.js";

const dialog = $("code-editor");
const typed = $("calibration").elements.events;
const ticked = () => new FormData($("calibration")).getAll("recording");

/** What the console keeps for the ticked recordings: tables of classes, or texts as for --events. */
const given = () => ticked().map((name) => state.chosen_codes?.[name]).filter(Boolean);
const inForce = () => new Map(given().filter((events) => typeof events !== "string").flatMap(Object.entries));

function showChosen() {
  const words = given().flatMap((events) =>
    (typeof events === "string" ? events : Object.entries(events).map(([code, name]) => `${code}: ${title(name)}`)));
  setText($("codes-chosen"), typed.value.trim() || [...new Set(words)].join(", "));
  $("forget-codes").hidden = !words.length || Boolean(typed.value.trim());
}

function row({ code, count: n, known }) {
  const value = inForce().size ? inForce().get(code) : known;
  const names = new Set([...state.options.classes, known ?? code]);
  const words = (name) => (state.options.classes.includes(name) ? title(name) : `A class called ${name}`);
  return html("label", {}, html("span", {}, code, html("small", {}, count(n, "time"))),
    html("select", { "data-code": code, "aria-label": `Class of code ${code}` },
      html("option", { value: "" }, "Not used"),
      ...[...names].map((name) => html("option", { value: name, selected: name === value }, words(name)))));
}

function showCodes({ codes }) {
  if (!dialog.open) return;
  const { result, error, recordings } = codes ?? {};
  redraw($("code-rows"), [recordings, result?.codes], () => result?.codes.map(row) ?? []);
  setText($("codes-state"), error ? "" : !result ? "Reading the recordings…"
    : !result.codes.length ? "These recordings have no codes that could be cues."
      : `Choose what the person was imagining at each code.${result.left_off ? ` ${result.left_off} rarer ones are left off.` : ""}`);
  const cues = result?.cues.map(([name, n]) => `${title(name)} (${n})`) ?? [];
  setText($("codes-as-read"), cues.length ? `With no code chosen, the cues are: ${cues.join(", ")}.` : "");
  notice($("codes-error"), error);
  $("save-codes").disabled = !result;
}

async function open() {
  if ((await ask("list_codes", { recordings: ticked() }, $("calibrate-error"))).error) return;
  redraw($("code-rows"), null, () => []);
  dialog.showModal();
  showCodes(state);
}

on("codes", showCodes);
on("chosen_codes files", () => queueMicrotask(showChosen)); // once the recordings are listed
$("forget-codes").onclick = () => ask("choose_codes", { recordings: ticked(), events: "" }, $("calibrate-error"));
$("edit-codes").onclick = $("mend-codes").onclick = open;
$("close-codes").onclick = () => dialog.close();
$("calibration").addEventListener("change", showChosen);
typed.oninput = showChosen;

dialog.onchange = () => notice($("codes-error"), null);
dialog.onsubmit = async (event) => {
  event.preventDefault();
  const lists = [...dialog.querySelectorAll("select")].filter((list) => list.value);
  if (new Set(lists.map((list) => list.value)).size === 1) {
    notice($("codes-error"), "A decoder needs two classes or more.");
    return;
  }
  const events = Object.fromEntries(lists.map((list) => [list.dataset.code, list.value]));
  if ((await ask("choose_codes", { recordings: state.codes.recordings, events }, $("codes-error"))).error) return;
  typed.value = "";
  showChosen();
  dialog.close();
};
