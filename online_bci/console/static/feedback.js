// What a training sitting adds to the stage: the disc during a trial, and the score between two.
// The style sheet shows each only with its own kinds of step, so neither outlasts one by a frame.
import { $, count, html, redraw } from "./dom.js";
import { on } from "./link.js";

const SWING = 0.8; // of the ring's size, either way

on("feedback", ({ feedback }) => {
  $("stage").classList.toggle("fed", feedback != null);
  $("disc").style.scale = 1 + SWING * (feedback ?? 0);
});

function notes({ has_model, score, advice, free_run, trouble }) {
  if (free_run) return [`${free_run.hits} of ${count(free_run.targets, "target")} hit`];
  return [has_model ? score : "Feedback starts after about five trials of each class.", ...advice, trouble];
}

on("sitting recording", ({ sitting, recording }) => {
  const waiting = recording?.phase === "running" && recording.step.kind === "wait";
  const lines = !sitting || (waiting && !sitting.free_run) ? [] : notes(sitting).filter(Boolean);
  redraw($("stage-notes"), lines, () => lines.map((line) => html("p", {}, line)));
});
