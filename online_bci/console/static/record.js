// Record: start a session with no feedback, and show how the last one went.
import { $, count, facts, notice, setText } from "./dom.js";
import { ask, on } from "./link.js";
import { sessionFields } from "./protocol_fields.js";
import { leaveScreen, takeScreen } from "./stage.js";

const form = $("protocol");

on("source", ({ source }) => {
  $("record-needs").hidden = Boolean(source);
  $("start-recording").disabled = !source;
});

form.onsubmit = async (event) => {
  event.preventDefault();
  const fields = sessionFields();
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
