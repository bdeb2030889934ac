// Keeps the screen on under a person who touches no key, and says so when that cannot be done.
import { screenKeeper } from "./awake.js";
import { $, notice, sentence } from "./dom.js";
import { on, update } from "./link.js";

const REFUSED = "This browser would not keep the screen on. If it goes dark, switch sleep off in the system's settings.";
const wantAwake = screenKeeper((screen) => update({ screen }));

// The console asks the system as well. Cues need a visible page, so for them either way is enough.
// A decoder that was started here tells of its own failure.
on("recording decoder screen", ({ recording, decoder, screen }) => {
  wantAwake((recording && recording.phase !== "over") || decoder);
  notice($("stage-may-sleep"), screen === "failed" && sentence(recording?.may_sleep) || null);
  notice($("use-may-sleep"), screen === "failed" && !decoder?.own ? REFUSED : null);
});
