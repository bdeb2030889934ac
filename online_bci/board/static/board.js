// The board's page. The server decides everything; this draws it, and says that it has.
import { screenKeeper } from "./awake.js";
import { glyph } from "./classes.js";
import { $, percent, redraw, setText, warnings } from "./dom.js";
import { drawTiles, fit, task } from "./tiles.js";
import { Voice } from "./voice.js";

const SILENT_MS = 1500; // without a message, after which the cue on the screen may be an old one
const RETRY_MS = 1000;
const SIGNAL = {
  warming_up: "Getting ready",
  bad_signal: "Bad signal",
  no_signal: "No signal",
  stopped: "Decoding has stopped",
};
const START_DECODER = "The decoder is not running. Start it again.";
// By a frame's reason. For any other, its detail says what to do.
const REMEDIES = {
  no_daemon: START_DECODER,
  daemon_failed: START_DECODER,
  no_amplifier: "No headset is found. Turn it on, and start its program.",
  stream_lost: "The headset is gone. Check that it is on, and that its program runs.",
  silent: "The headset sends nothing. Check its battery and its connection.",
};
const LOST_ROUND = {
  bad_signal: "The last round did not count: the signal was bad.",
  held_back: "The last round did not count. Keep still, with your eyes open.",
};
const MAY_SLEEP = "This computer could not be kept awake. Turn off sleep in its power settings.";

let view = null;
let socket = null;
let online = false;
let silence = 0;
let spoken; // the number of the last speech; undefined until a view has come

const voice = new Voice(() => drawNotices());
const keepAwake = screenKeeper();
const tell = (word) => socket?.readyState === WebSocket.OPEN && socket.send(word);
const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);

const remedy = ({ status, reason, detail }) =>
  REMEDIES[reason] ?? (status === "stopped" ? START_DECODER : capital(detail ?? ""));

/** The words above and below the point. */
function orders({ phase, asleep, asking, signal, outcome, round, opened, progress, just_chosen }) {
  if (phase === "offline") return ["The board is not running", "Nothing can be chosen. Start it again."];
  if (phase === "paused") return ["Paused", "Press P to go on."];
  if (phase === "unseen") return ["Starting", ""];
  if (phase === "no_signal") return [SIGNAL[signal.status] ?? "Getting ready", remedy(signal)];
  if (asleep && phase === "result") return ["Asleep", ""];
  if (asleep && progress.wake >= 0.2) return ["", `Asleep. ${percent(progress.wake)} of the way to waking.`];
  if (asleep) return ["", "Asleep. To wake it, imagine this while the cross is bright."];
  if (phase === "imagine") return ["Imagine", ""];
  if (asking) return [`${asking}?`, "Choose it again to confirm, or take it back."];
  if (phase === "result") {
    return just_chosen ? [just_chosen, "Chosen"] : [opened.at(-1) ?? "Get ready", "The next round starts in a moment."];
  }
  return ["Find your item", LOST_ROUND[outcome] ?? `Round ${round}. Then look at the cross.`];
}

function drawCentre(shown) {
  const [order, hint] = orders(shown);
  const wake = shown.asleep ? shown.prompt.wake : null;
  redraw($("order"), [order, wake], () => [wake ? task(wake, shown.classes) : order]);
  setText($("hint"), hint);
}

function drawChoices({ choices: [last, ...earlier], phase, just_chosen }) {
  $("choices").classList.toggle("new", phase === "result" && Boolean(just_chosen));
  setText($("chosen"), last?.label);
  $("chosen").classList.toggle("taken-back", Boolean(last?.taken_back));
  if (!last) return setText($("chosen-note"), "Nothing has been chosen yet.");
  const time = new Date(1000 * last.at).toLocaleTimeString([], { timeStyle: "short" });
  const state = last.taken_back ? ", and taken back" : last.unsent ? ", but no command was sent" : "";
  // The marks isolate a label that is written from right to left.
  const before = earlier.map((each) => `\u2068${each.label}\u2069${each.taken_back ? " (taken back)" : ""}`);
  setText($("chosen-note"), `Chosen at ${time}${state}.${before.length ? ` Before: ${before.join(" · ")}` : ""}`);
}

function drawNotices() {
  if (!view || document.body.dataset.phase === "imagine") return; // a change would draw the eyes
  const list = $("notices");
  const lines = [...view.notices.map(capital), voice.trouble, !view.kept_awake && MAY_SLEEP];
  warnings(list, online ? lines.filter(Boolean) : []);
  $("more").hidden = list.scrollHeight <= list.clientHeight + 1;
  setText($("more"), `▼ More (${list.children.length}\u00a0in\u00a0all)`);
}

function showMoreNotices() {
  const list = $("notices");
  const atEnd = list.scrollTop + list.clientHeight >= list.scrollHeight - 1;
  list.scrollTop = atEnd ? 0 : list.scrollTop + 0.75 * list.clientHeight;
}

function draw() {
  if (!view) return;
  const shown = online ? view : { ...view, phase: "offline", prompt: {} };
  document.body.dataset.phase = shown.phase;
  document.body.classList.toggle("asleep", shown.asleep);
  drawNotices();
  drawTiles(shown);
  drawCentre(shown);
  drawChoices(shown);
  setText($("pause"), shown.phase === "paused" ? "Go on" : "Pause");
  setText($("look"), `Look ${view.pace.look_s} s`);
  setText($("imagine"), `Imagine ${view.pace.imagine_s} s`);
  setText($("source"), view.replayed ? "Not a person's signal" : "");
  ["order", "hint", "chosen"].map($).forEach(fit);
}

function speak({ speech, speaks, language }) {
  voice.language = language;
  const number = speech?.number ?? 0;
  // What was said before this page came, or while it was away, is not said again.
  if (online && number > spoken && speaks) voice.say(speech.text);
  spoken = number;
}

function goOffline() {
  online = false;
  draw();
}

function connect() {
  const own = (socket = new WebSocket(`ws://${location.host}/ws`));
  own.onmessage = ({ data }) => {
    const news = JSON.parse(data);
    if (news) speak((view = news));
    if (view && (news || !online)) {
      online = true;
      draw();
    }
    clearTimeout(silence);
    silence = setTimeout(goOffline, SILENT_MS);
    requestAnimationFrame(() => own === socket && tell(document.hidden ? "hidden" : "drawn"));
  };
  own.onclose = () => {
    goOffline();
    setTimeout(connect, RETRY_MS);
  };
}

const buttons = [...document.querySelectorAll("[data-action]")];
for (const button of buttons) button.addEventListener("click", () => tell(button.dataset.action));

addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey || event.repeat) return;
  if (view) voice.test(view.words.ready);
  if (event.key === " " && buttons.includes(event.target)) return; // it presses that button
  // On a keyboard with another script, a letter goes by its place.
  const key = (/^[ -~]$/.test(event.key) ? event.key : event.code.replace(/^Key/, "")).toLowerCase();
  const button = key.length === 1 && buttons.find(({ dataset }) => dataset.keys.includes(key));
  if (!button) return;
  event.preventDefault();
  tell(button.dataset.action);
});
addEventListener("click", (event) => {
  if (view) voice.test(view.words.ready);
  if (event.detail) document.activeElement.blur(); // so that the space bar pauses
});
$("more").addEventListener("click", showMoreNotices);
addEventListener("resize", draw);
document.addEventListener("visibilitychange", () => document.hidden && tell("hidden"));

$("point").append(glyph("M12 2v20M2 12h20"));
keepAwake(true);
connect();
