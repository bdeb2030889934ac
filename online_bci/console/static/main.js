// Moves between the steps. Each step's module keeps its own part of the page up to date.
import "./focus.js";
import "./connect.js";
import "./train.js";
import "./record.js";
import "./calibrate.js";
import "./use.js";
import "./may_sleep.js";
import "./morning.js";
import { $, notice, setText } from "./dom.js";
import { connect, on, state, update } from "./link.js";

const links = [...document.querySelectorAll("nav a")];
const steps = links.map((link) => link.hash.slice(1));

function showStep() {
  const wanted = location.hash.slice(1);
  const step = steps.includes(wanted) ? wanted : state.morning ? "morning" : state.decoder ? "use" : "connect";
  links.forEach((link, index) => {
    link.ariaCurrent = steps[index] === step ? "step" : null;
    $(`step-${steps[index]}`).hidden = steps[index] !== step;
  });
  history.replaceState(null, "", `#${step}`);
  scrollTo(0, 0);
  update({ step });
}

on("options", showStep);
addEventListener("hashchange", () => state.options && showStep());

on("options step", ({ options, step }) => notice($("temporary"), options.temporary && ["train", "record", "calibrate"].includes(step)
  ? `This is the demo. Its files go to a temporary folder, ${options.folder}; move out what you want to keep.` : null));

on("source decision step", ({ source, decision, step }) => {
  // While watching, the frames say whose signal it is; it need not be the connected amplifier.
  const shown = step === "use" && decision?.source ? decision : source;
  const name = shown?.source ?? shown?.name;
  const text = shown?.replayed ? `Simulated or replayed: ${name}` : `Live: ${name}`;
  setText($("source"), !shown ? "No amplifier" : source?.simulated && source.name === name ? "Simulated person" : text);
  $("source").className = `badge ${!shown ? "" : shown.replayed ? "simulated" : "live"}`;
});

connect();
