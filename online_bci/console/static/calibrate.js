// Step 3: choose recordings and a decoder, and read the verdict.
import { $, choice, count, facts, percent, redraw, setText, warnings } from "./dom.js";
import { ask, on } from "./link.js";

const COMMON = {
  auto: "Recommended. Compares the decoders and blends the best.",
  riemann: "Strong with few trials; follows drift.",
  fbcsp: "The classic filter-bank CSP.",
};
const CANDIDATE = "Candidate "; // how "auto" heads the line on each decoder that it compared
const form = $("calibration");
const chosen = new Set();
const recordedHere = new Set();
let recordedFrom;

const size = (bytes) => (bytes < 1e6 ? `${Math.ceil(bytes / 1e3)} kB` : `${(bytes / 1e6).toFixed(1)} MB`);
const when = (s) => new Date(1000 * s).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
const kappa = (value) => value.toFixed(2).replace("-", "−");

on("options", ({ options: { decoders } }) => {
  const radio = (value) =>
    choice({ type: "radio", name: "decoder", value, checked: value === "auto" }, value, COMMON[value]);
  redraw($("decoders"), Object.keys(COMMON), (names) => names.map(radio));
  redraw($("more-decoders"), decoders.filter((name) => !(name in COMMON)), (names) => names.map(radio));
});

on("files recording options", ({ files, recording, options, source }) => {
  if (recording?.phase === "over" && recording.trials_done && !recordedHere.has(recording.file)) {
    // Runs of one sitting belong together; the simulated person's and a real one's do not.
    if (source?.name !== recordedFrom) chosen.clear();
    recordedFrom = source?.name;
    recordedHere.add(recording.file);
    chosen.add(recording.file);
  }
  redraw($("recordings"), [files.recordings, [...recordedHere]], () =>
    files.recordings.map(({ name, bytes, modified }) =>
      choice({ type: "checkbox", name: "recording", value: name, checked: chosen.has(name),
        change: ({ target }) => (target.checked ? chosen.add(name) : chosen.delete(name)) },
      name, `${when(modified)}, ${size(bytes)}`)));
  setText($("recordings-hint"),
    `${files.recordings.length ? "To add earlier ones, copy them" : "None yet. Record one, or copy some"}` +
    ` into ${options.folder}`);
});

form.onsubmit = (event) => {
  event.preventDefault();
  const data = new FormData(form);
  const fields = { recordings: data.getAll("recording"), decoder: data.get("decoder"), events: data.get("events") };
  ask("calibrate", fields, $("calibrate-error"));
};
$("cancel-calibration").onclick = () => ask("cancel_calibration");

function showResult({ scores, model, learned }) {
  const good = scores.above_chance;
  setText($("verdict"), scores.verdict);
  $("verdict").classList.toggle("poor", !good);
  setText($("advice"), scores.advice.replace(/--decoder (\w+)/, "the $1 decoder"));
  setText($("result-source"), `${scores.simulated ? "Simulated data. " : ""}Saved as ${model}`);
  const { hit_rate, false_per_minute } = scores.commands ?? {};
  facts($("scores"), [
    ["Kappa", kappa(scores.cv_kappa), `chance reaches ${kappa(scores.chance_kappa)}`],
    ["Accuracy", percent(scores.accuracy), `${count(scores.n_trials, "trial")}, ${scores.classes.length} classes`],
    ...(good && hit_rate != null ? [["Commands hit", percent(hit_rate), "of the cued ones"]] : []),
    ...(good && false_per_minute != null ? [["False commands", false_per_minute.toFixed(1), "a minute of rest"]] : []),
  ]);
  const lines = Object.entries(learned);
  const compared = lines.filter(([heading]) => heading.startsWith(CANDIDATE));
  $("compared").hidden = !compared.length;
  facts($("comparison"), compared.map(([heading, line]) => [heading.slice(CANDIDATE.length), line]));
  facts($("learned"), lines.filter((line) => !compared.includes(line)));
  $("to-use").classList.toggle("primary", good);
  $("record-more").classList.toggle("primary", !good);
}

on("calibration", ({ calibration }) => {
  const { step, done, busy = false, error, result, report, log = [] } = calibration ?? {};
  $("no-result").hidden = Boolean(calibration);
  $("calibrating").hidden = !busy;
  $("start-calibration").disabled = busy;
  setText($("calibration-step"), step);
  $("cancel-calibration").hidden = Boolean(result); // the model is saved; only its report is left
  $("calibration-progress").value = done ?? 0;
  $("calibration-failed").hidden = !error;
  setText($("calibration-failed").querySelector("p"), error);
  $("result").hidden = !result;
  $("report").hidden = $("open-report").hidden = !report;
  warnings($("calibration-warnings"), log);
  if (result) showResult(result);
  const address = report && `report?file=${encodeURIComponent(report)}`;
  if (address && $("report").getAttribute("src") !== address) $("report").src = $("open-report").href = address;
});
