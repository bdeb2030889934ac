// The Train step: set a sitting up, compare the signal with an earlier model's, and read the verdict.
import { $, count, html, notice, redraw, sentence, setText, warnings } from "./dom.js";
import "./feedback.js";
import { ask, on, state } from "./link.js";
import { modelOptions, samePerson, whose } from "./people.js";
import { drawProgress } from "./progress.js";
import { chooseClasses, recalibrationFields, sessionFields } from "./protocol_fields.js";
import { leaveScreen, takeScreen } from "./stage.js";
import { chooseModel } from "./use.js";
import { showScores } from "./verdict.js";

const form = $("training");
const { start, targets, beginner } = form.elements;
let starting = false;
let describing = 0; // models whose classes are not in the form yet
let wasChecking = false;
let madeLast = null;
let named = ""; // the person, before the last change

function plot(model, { progress: sittings = [], trend } = {}) {
  $("progress-card").hidden = !sittings.length;
  setText($("progress-source"), model);
  setText($("trend"), trend);
  if (sittings.length) drawProgress($("progress"), sittings);
}

function showButton() {
  const { source, sitting, recording } = state;
  const underWay = Boolean(sitting) && recording?.phase !== "over";
  $("train-needs").hidden = Boolean(source);
  $("recalibrate").hidden = $("recalibrate-hint").hidden = !start.value;
  $("start-training").disabled = $("recalibrate").disabled = !source || starting || underWay || describing > 0;
  setText($("start-training"), starting ? "Starting…" : start.value ? "Train on" : "Start training");
}

async function takeStart() {
  const model = start.value;
  describing += Number(Boolean(model));
  showButton();
  plot(model);
  setText($("start-whose"), "");
  $("other-person").hidden = true;
  if (!model) return;
  // A name that is there stays: the sitting then asks before it goes on from another person's model.
  named = $("person").value ||= state.files.models.find(({ name }) => name === model)?.person ?? "";
  const { result } = await ask("describe_model", { model }, $("train-error"));
  describing -= 1;
  showButton();
  if (!result || start.value !== model) return;
  named = $("person").value ||= result.person ?? "";
  setText($("start-whose"), whose(result));
  chooseClasses(result.classes);
  plot(model, result);
}

start.onchange = takeStart;

function startFrom(model) {
  if (model && ![...start.options].some(({ value }) => value === model)) start.append(new Option(model)); // not listed yet
  start.value = model;
  takeStart();
}

// Nobody should go on from another person's model by oversight. Record has this field too.
$("person").addEventListener("change", ({ target }) => {
  const own = state.files.models.filter(({ person }) => person && samePerson(person, target.value));
  const chosen = state.files.models.find(({ name }) => name === start.value);
  const namedAtLast = chosen && !chosen.person && !named;
  named = target.value.trim();
  if (!own.includes(chosen) && !namedAtLast) startFrom(own[0]?.name ?? "");
});

on("options", ({ options }) => (targets.value ||= options.targets));

on("files", ({ files: { models } }) => {
  const unlisted = start.value === state.sitting?.result?.model && !models.some(({ name }) => name === start.value);
  const shown = unlisted ? [{ name: start.value }, ...models] : models;
  redraw(start, shown.map(({ name, person, date }) => [name, person, date]), () =>
    [html("option", { value: "" }, "Nothing: a first sitting"), ...modelOptions(shown, start.value)]);
});

let again = null; // repeats the last request, with changes

async function open(action, fields) {
  again = (changes) => open(action, { ...fields, ...changes });
  starting = true;
  showButton();
  const { error, kind } = await ask(action, fields, $("train-error"));
  if (error) leaveScreen();
  $("other-person").hidden = kind !== "other_person";
  setText($("other-person"), `Go on from it for ${fields.person} all the same`);
  starting = false;
  showButton();
  if (error) $("train-buttons").scrollIntoView({ block: "nearest" });
}

form.onsubmit = (event) => {
  event.preventDefault();
  if (!start.value) takeScreen();
  open("train", { ...sessionFields(), start: start.value || null, targets: targets.valueAsNumber, beginner: beginner.checked });
};
form.addEventListener("input", () => ($("other-person").hidden = true));
$("recalibrate").onclick = () => open("recalibrate", { ...recalibrationFields(), model: start.value });
$("other-person").onclick = () => again({ other_person: true });
$("recalibrate-without").onclick = async () => {
  const { faulty } = state.sitting.unusable;
  await ask("cancel_training");
  again({ tolerate_bad: faulty.length });
};
$("learn-anyway").onclick = async () => {
  await ask("learn_anyway", {}, $("train-error"));
  $("train-verdict").focus();
};

$("begin-training").onclick = async () => {
  takeScreen();
  if ((await ask("begin_training", {}, $("train-error"))).error) leaveScreen();
};
$("cancel-training").onclick = async () => {
  await ask("cancel_training");
  $("start-training").focus();
};
$("train-to-use").onclick = () => chooseModel(state.sitting.result.model);
$("train-record-more").onclick = () => {
  startFrom(state.sitting.result.model);
  $("start-training").focus();
};

function showCheck({ likeness, receiving, trouble, unusable, recalibrating, start: model }) {
  setText($("likeness-source"), model);
  setText($("likeness"), !receiving ? "Waiting for the signal…" : unusable ? "Nothing can be learned from this signal."
    : (likeness?.words ?? "Comparing five seconds of signal. Sit still…"));
  $("likeness").classList.toggle("poor", Boolean(receiving && (unusable || (likeness && !likeness.alike))));
  $("likeness-hint").hidden = Boolean(unusable) || (likeness?.alike ?? true);
  notice($("check-trouble"), sentence(trouble));
  $("begin-training").disabled = !(receiving && likeness) || Boolean(recalibrating && unusable);
  $("recalibrate-without").hidden = !(recalibrating && unusable?.fillable && again);
  setText($("recalibrate-without"), `Go on without ${unusable?.faulty.join(", ")}`);
}

function showOutcome({ result, score, free_run, advice, trouble, mirrored, recalibrating }, { file, trials_done, n_trials, reason }) {
  $("train-result").hidden = !result;
  $("mirrored").hidden = !mirrored;
  setText($("mirrored-words"), mirrored);
  notice($("train-no-model"), result || mirrored ? null : recalibrating ? "Nothing was learned, and the earlier model is as it was."
    : "No model was saved. The first takes about five good trials of each class.");
  setText($("trained-source"), result && `${result.scores.simulated ? "Simulated data. " : ""}${whose(result.whose)}, saved as ${result.model}`);
  const lines = [score && !recalibrating && `This sitting: ${score}.`, free_run && `${free_run.words}.`, ...advice].filter(Boolean);
  redraw($("sitting-scores"), lines, () => lines.map((line) => html("li", {}, line)));
  warnings($("train-faults"), [...new Set([reason, trouble].filter(Boolean))]);
  setText($("trained-file"), `${trials_done} of ${count(n_trials, "trial")} saved in ${file}`);
  if (result) showScores(result.scores, "train-");
}

on("source sitting recording", ({ sitting, recording }) => {
  const checking = Boolean(sitting?.start) && !sitting.begun;
  const over = Boolean(sitting) && recording?.phase === "over";
  const justOver = over && $("trained").hidden;
  showButton();
  $("signal-check").hidden = !checking;
  form.inert = checking; // the sitting has its settings by now
  $("last-fit").hidden = !(sitting && recording?.phase === "saving");
  $("trained").hidden = !over;
  $("train-briefing").hidden = over;
  if (checking) showCheck(sitting);
  if (over) showOutcome(sitting, recording);
  // The next sitting goes on from this one, or it would lose what this one taught.
  if (over && sitting.result && sitting.result.model !== madeLast) startFrom(madeLast = sitting.result.model);
  if (justOver || (checking && !wasChecking)) {
    // After the stage has closed, and the step is open again.
    requestAnimationFrame(() => {
      scrollTo(0, 0);
      $(checking ? "likeness" : sitting.result ? "train-verdict" : "trained").focus();
    });
  }
  wasChecking = checking;
});
