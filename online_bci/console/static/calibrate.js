// Calibrate: choose recordings and a decoder, and read the verdict.
import "./codes.js";
import { $, choice, facts, html, notice, redraw, setText, warnings } from "./dom.js";
import { ask, on, state } from "./link.js";
import { byPerson, peopleIn, whose } from "./people.js";
import { showVerdict } from "./verdict.js";

const COMMON = {
  auto: "Recommended. Blends two decoders.",
  riemann: "Strong with few trials; follows drift.",
  fbcsp: "The classic filter-bank CSP.",
};
const form = $("calibration");
const chosen = new Set();
const recordedHere = new Set();
let recordedFrom;
let shownOutcome;

const size = (bytes) => (bytes < 1e6 ? `${Math.ceil(bytes / 1e3)} kB` : `${(bytes / 1e6).toFixed(1)} MB`);
const reportAt = (name) => `report?file=${encodeURIComponent(name)}`;
const when = (s) => new Date(1000 * s).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });

on("options", ({ options: { decoders, false_per_minute } }) => {
  form.elements.budget.value ||= false_per_minute;
  const radio = (value) =>
    choice({ type: "radio", name: "decoder", value, checked: value === "auto" }, value, COMMON[value]);
  redraw($("decoders"), Object.keys(COMMON), (names) => names.map(radio));
  redraw($("more-decoders"), decoders.filter((name) => !(name in COMMON)), (names) => names.map(radio));
});

on("files recording options", ({ files, recording, options, source }) => {
  if (recording?.phase === "over" && recording.trials_done && !recordedHere.has(recording.file)) {
    // Runs of one sitting belong together; the simulated person's and a real one's do not.
    const from = `${source?.name} ${recording.file.replace(/[^/]*$/, "")}`; // with the person's folder
    if (from !== recordedFrom) chosen.clear();
    recordedFrom = from;
    recordedHere.add(recording.file);
    chosen.add(recording.file);
  }
  redraw($("recordings"), [files.recordings, [...recordedHere]], () =>
    byPerson(files.recordings, ({ name, bytes, modified }) =>
      choice({ type: "checkbox", name: "recording", value: name, checked: chosen.has(name),
        change: ({ target }) => (target.checked ? chosen.add(name) : chosen.delete(name)) },
      name, `${when(modified)}, ${size(bytes)}`),
    (person, choices) => [html("h3", {}, person), ...choices]));
  setText($("recordings-hint"),
    `${files.recordings.length ? "To add earlier ones, copy them" : "None yet. Record one, or copy some"}` +
    ` into ${options.folder}`);
});

on("files", ({ files: { reports } }) => {
  $("earlier-reports").hidden = !reports.length;
  redraw($("reports"), reports, () => byPerson(reports, ({ name, modified }) =>
    html("a", { class: "choice", href: reportAt(name), target: "_blank", rel: "noopener" },
      html("span", {}, name, html("small", {}, when(modified)))),
  (person, links) => [html("h3", {}, person), ...links]));
});

form.addEventListener("change", () => {
  const people = peopleIn(state.files.recordings.filter(({ name }) => chosen.has(name)));
  notice($("several-people"), people.length > 1 ? `These recordings are of ${people.join(" and ")}. A model should be one person's.` : null);
});

form.onsubmit = (event) => {
  event.preventDefault();
  const data = new FormData(form);
  const fields = {
    recordings: data.getAll("recording"),
    decoder: data.get("decoder"),
    events: data.get("events").trim(), // without any, the console takes those chosen earlier
    false_per_minute: Number(data.get("budget")),
  };
  ask("calibrate", fields, $("calibrate-error"));
};
$("cancel-calibration").onclick = () => ask("cancel_calibration");

function showResult({ scores, model, learned, curve, whose: owner = {} }) {
  showVerdict({ scores, curve });
  setText($("result-source"), `${scores.simulated ? "Simulated data. " : ""}${whose(owner)}, saved as ${model}`);
  facts($("learned"), Object.entries(learned));
}

on("calibration", ({ calibration }) => {
  const { step, done, busy = false, error, result, report, has_codes, log = [] } = calibration ?? {};
  $("no-result").hidden = Boolean(calibration);
  $("calibrating").hidden = !busy;
  $("start-calibration").disabled = busy;
  setText($("calibration-step"), step);
  $("cancel-calibration").hidden = Boolean(result); // the model is saved; only its report is left
  $("calibration-progress").value = done ?? 0;
  $("calibration-failed").hidden = !error;
  setText($("calibration-failed").querySelector("p"), error);
  $("mend-codes").hidden = !has_codes;
  $("result").hidden = !result;
  $("report").hidden = $("open-report").hidden = !report;
  warnings($("calibration-warnings"), log);
  if (result) showResult(result);
  // The form may be longer than the screen, with its button at the foot and the outcome at the top.
  const outcome = result?.model ?? error ?? (busy ? "busy" : null);
  if (outcome && outcome !== shownOutcome && !$("step-calibrate").hidden) {
    scrollTo(0, 0);
    if (outcome !== "busy") $(result ? "verdict" : "calibration-failed").focus();
  }
  shownOutcome = outcome;
  const address = report && reportAt(report);
  if (address && $("report").getAttribute("src") !== address) $("report").src = $("open-report").href = address;
});
