// The full-screen session. The console says what comes next; the page draws it and says when.
import { glyph, icon, title } from "./classes.js";
import { $, duration, html, setText } from "./dom.js";
import { ask, on, state, tell } from "./link.js";

// Asking for the next step, drawing it and showing it take about this long.
const LEAD_MS = 25;
const BEEPS_HZ = { cross: 880, eyes_open: 660, eyes_closed: 660, eye_movements: 660, baseline: 660 };
const [ALARM_HZ, BACK_HZ] = [[520, 390, 260], [390, 520]];

const [stage, scene] = [$("stage"), $("scene")];
let turn = null; // the step on screen, by the console's count
let timers = [];
let audio;
let heard = null; // what the last sound said of the session: "running", "lost" or "paused"

const nextFrame = () => new Promise(requestAnimationFrame);
const presenting = () => state.recording?.phase === "running" && state.recording.here;

/** Needs a click or a key just before: browsers allow sound and full screen only then. */
export function takeScreen() {
  audio ??= new AudioContext();
  document.documentElement.requestFullscreen?.().catch(() => {}); // the window will do
}

export function leaveScreen() {
  if (document.fullscreenElement && !stage.open) document.exitFullscreen().catch(() => {});
}

function beep(hertz) {
  if (!audio || !hertz) return;
  const [tone, gain] = [new OscillatorNode(audio, { frequency: hertz }), new GainNode(audio)];
  gain.gain.setValueAtTime(0.2, audio.currentTime).setTargetAtTime(0, audio.currentTime + 0.08, 0.02);
  tone.connect(gain).connect(audio.destination);
  tone.start();
  tone.stop(audio.currentTime + 0.25);
}

/** With closed eyes, or looking away, the person learns only by ear that the cues have stopped. */
function sound({ phase, cause, receiving, here }) {
  const now = phase !== "paused" ? "running" : receiving ? "paused" : "lost";
  const tones = now === "lost" || (heard === "running" && cause !== "user") ? ALARM_HZ : heard === "lost" && now === "paused" ? BACK_HZ : [];
  if (here && now !== heard && now !== "running") tones.forEach((hertz, n) => setTimeout(() => beep(hertz), 220 * n));
  heard = now;
}

function show(kind, heading, instruction, picture = null, timed = null) {
  scene.dataset.kind = kind;
  scene.replaceChildren(...[
    picture,
    heading && html("p", { class: "title", elementtiming: timed }, heading),
    instruction && html("p", { class: "instruction" }, instruction),
  ].filter(Boolean));
}

function draw({ kind, label, text, turn }, classes) {
  const cross = glyph("M12 2v20M2 12h20", { kind: "cross" });
  if (kind === "cue" || kind === "target") show(kind, title(label), null, icon(label, classes), kind === "cue" ? turn : null);
  else if (kind === "cross" || kind === "wait") show(kind, null, null, cross);
  else if (kind === "pause") show(kind);
  else if (kind === "fitting") show(kind, "Break", state.sitting?.recalibrating ? text : "The model is being fitted on all trials.");
  else if (kind === "baseline") show(kind, "Do nothing", text);
  else show(kind, kind[0].toUpperCase() + kind.slice(1).replace("_", " "), text, kind === "eyes_open" ? cross : null);
}

function clear() {
  turn = null;
  timers.splice(0).forEach(clearTimeout);
}

async function present(step, classes) {
  clear();
  turn = step.turn;
  await nextFrame();
  if (turn !== step.turn) return;
  const wasAway = ["baseline", "eyes_closed", "fitting"].includes(scene.dataset.kind); // waiting for a beep
  draw(step, classes);
  beep(BEEPS_HZ[wasAway ? "baseline" : step.kind]);
  // What is drawn in one frame reaches the screen as the next one begins.
  const drawnAt = await nextFrame();
  if (turn !== step.turn) return;
  tell("drawn", { turn, time: drawnAt / 1000 });
  const left = () => drawnAt + 1000 * step.duration_s - performance.now();
  timers.push(setTimeout(() => tell("elapsed", { turn }), left() - LEAD_MS));
  if (step.kind === "break") {
    const countdown = () => setText(scene.querySelector(".title"), `Break: ${duration(left() / 1000)}`);
    timers.push(setInterval(countdown, 250));
  }
}

// The browser's own account of when a cue was on the screen, to measure the marker's error by.
if (PerformanceObserver.supportedEntryTypes.includes("element")) {
  new PerformanceObserver((list) => {
    for (const { identifier, renderTime } of list.getEntries()) {
      tell("shown", { turn: Number(identifier), time: renderTime / 1000 });
    }
  }).observe({ type: "element" });
}

on("recording", ({ recording, sitting }) => {
  if (!recording || recording.phase === "over") {
    clear();
    show("over"); // or the last words of this session would open the next
    if (!stage.open) return;
    stage.close();
    beep(440);
    leaveScreen();
    if (!recording || state.step === "morning") return;
    location.hash = sitting ? "train" : "record";
    if (!sitting) requestAnimationFrame(() => $("to-calibrate").focus());
    return;
  }
  if (recording.phase === "saving") {
    clear();
    return show("saving", "Saving…", sitting && "The model is being fitted on the last trials.");
  }
  if (!stage.open) {
    stage.ariaLabel = sitting ? "Training" : "Recording";
    stage.showModal();
    scene.focus();
  }
  const { phase, step, classes, trials_done, n_trials, remaining_s, duration_s, reason } = recording;
  const paused = phase === "paused";
  sound(recording);
  setText($("pause"), paused ? "Go on (Space)" : "Pause (Space)");
  $("pause").classList.toggle("primary", paused);
  // Nothing else on the screen may change during a trial: it would draw the eyes.
  if (paused || !["cross", "cue", "target"].includes(step.kind) || !$("stage-count").textContent) {
    setText($("stage-count"), `${trials_done} of ${n_trials} trials, ${sitting ? "at most " : ""}${duration(remaining_s)} left`);
    $("stage-progress").value = 1 - remaining_s / duration_s;
  }
  if (!presenting()) {
    clear();
    if (paused) show("paused", "Paused", reason);
    else show("elsewhere", stage.ariaLabel, "The cues are showing in another tab.");
  } else if (document.hidden) pause("hidden");
  else if (step.turn !== turn) present(step, classes);
});

function pause(cause) {
  if (state.recording?.phase !== "running") return;
  clear();
  tell("pause", { cause });
}

async function toggle() {
  scene.focus();
  if (state.recording.phase === "running") return pause("user");
  takeScreen();
  const { error } = await ask("resume");
  if (error) show("paused", "Paused", error);
}

$("pause").onclick = toggle;
$("stop-recording").onclick = () => ask("stop_recording");

addEventListener("keydown", (event) => {
  if (!stage.open || event.repeat) return;
  if (event.key === "Escape") pause("user");
  else if (event.key === " " && event.target.tagName !== "BUTTON") toggle();
  else return;
  event.preventDefault();
});
// In full screen the browser keeps Escape for itself, and leaves full screen.
document.addEventListener("fullscreenchange", () => {
  if (!document.fullscreenElement && presenting()) pause("user");
});
document.addEventListener("visibilitychange", () => {
  if (document.hidden && presenting()) pause("hidden");
});
