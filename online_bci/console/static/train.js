// The Train step: set a sitting up, compare the signal with an earlier model's, and read the verdict.
import { $, count, html, notice, redraw, setText, warnings } from "./dom.js";
import "./feedback.js";
import { ask, on, state } from "./link.js";
import { modelOptions, samePerson, whose } from "./people.js";
import { drawProgress } from "./progress.js";
import { chooseClasses, sessionFields } from "./protocol_fields.js";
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

function plot(model, sittings = []) {
  $("progress-card").hidden = !sittings.length;
  setText($("progress-source"), model);
  if (sittings.length) drawProgress($("progress"), sittings);
}

function showButton() {
  const { source, sitting, recording } = state;
  const underWay = Boolean(sitting) && recording?.phase !== "over";
  $("train-needs").hidden = Boolean(source);
  $("start-training").disabled = !source || starting || underWay || describing > 0;
  setText($("start-training"), starting ? "Starting…" : start.value ? "Check the signal" : "Start training");
}

async function takeStart() {
  const model = start.value;
  describing += Number(Boolean(model));
  showButton();
  plot(model);
  setText($("start-whose"), "");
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
  plot(model, result.progress);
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

form.onsubmit = async (event) => {
  event.preventDefault();
  const fields = { ...sessionFields(), start: start.value || null, targets: targets.valueAsNumber, beginner: beginner.checked };
  if (!fields.start) takeScreen();
  starting = true;
  showButton();
  if ((await ask("train", fields, $("train-error"))).error) leaveScreen();
  starting = false;
  showButton();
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

function showCheck({ likeness, receiving, trouble, start: model }) {
  setText($("likeness-source"), model);
  setText($("likeness"), !receiving ? "Waiting for the signal…" : (likeness?.words ?? "Comparing five seconds of signal. Sit still…"));
  $("likeness").classList.toggle("poor", Boolean(receiving && likeness && !likeness.alike));
  $("likeness-hint").hidden = likeness?.alike ?? true;
  notice($("check-trouble"), trouble);
  $("begin-training").disabled = !(receiving && likeness);
}

function showOutcome({ result, score, free_run, advice, trouble }, { file, trials_done, n_trials, reason }) {
  $("train-result").hidden = !result;
  $("train-no-model").hidden = Boolean(result);
  setText($("trained-source"), result && `${result.scores.simulated ? "Simulated data. " : ""}${whose(result.whose)}, saved as ${result.model}`);
  const lines = [score && `This sitting: ${score}.`, free_run && `${free_run.words}.`, ...advice].filter(Boolean);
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
