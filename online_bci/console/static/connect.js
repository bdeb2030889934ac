// Step 1: choose a stream, and name its channels.
import "./head.js";
import "./headset.js";
import "./traces.js";
import { $, count, html, notice, redraw, setText } from "./dom.js";
import { ask, on, state } from "./link.js";

const KINDS = { eeg: "EEG", eog: "EOG", other: "Unused" };
const PROMPT = $("no-traces").textContent;

async function choose(action, fields) {
  $("step-connect").ariaBusy = true;
  setText($("no-traces"), "Connecting…");
  await ask(action, fields, $("connect-error"));
  $("step-connect").ariaBusy = false;
  setText($("no-traces"), PROMPT);
}

const streamButton = (stream, chosen) =>
  html("button",
    { class: "choice", value: stream.uid, "aria-pressed": String(chosen),
      click: () => choose("connect", { uid: stream.uid }) },
    html("strong", {}, stream.name),
    html("small", {}, `${count(stream.n_channels, "channel")}, ${Math.round(stream.rate_hz)} Hz, on ${stream.host}`),
    stream.origin ? html("small", {}, `A ${stream.origin}, not a person`) : null);

on("streams source search_trouble", ({ streams, source, search_trouble }) => {
  redraw($("streams"), [streams, source?.uid], () =>
    (streams ?? []).map((stream) => streamButton(stream, stream.uid === source?.uid)));
  const none = "No LSL stream found yet. Start your amplifier's LSL program, and it appears here.";
  setText($("no-streams"), streams?.length ? "" : (search_trouble ?? none));
  $("simulate").ariaPressed = Boolean(source?.simulated);
});

on("source", ({ source }) => {
  $("connected").hidden = $("trace-box").hidden = !source;
  $("no-traces").hidden = Boolean(source);
  notice($("signal-state"), source?.trouble);
  if (!source) return;
  const of = (kind) => source.channels.filter((channel) => channel.kind === kind);
  const parts = Object.keys(KINDS).filter((kind) => of(kind).length)
    .map((kind) => `${of(kind).length} ${kind === "other" ? "unused" : KINDS[kind]}`);
  setText($("channel-summary"), `${parts.join(", ")} at ${source.rate_hz} Hz${source.renamed ? ", as named here" : ""}`);
  setText($("channel-hint"),
    !of("eeg").some((channel) => channel.position)
      ? "No channel has an electrode's name, such as C3. Name them to get the head map."
      : of("eog").length ? "" : "No EOG is marked, so eye movements will not be removed.");
});

$("simulate").onclick = () => choose("simulate");

const rows = () => [...$("channel-rows").children];

$("edit-channels").onclick = () => {
  $("channel-rows").replaceChildren(...state.source.channels.map(({ name, kind }, index) =>
    html("div", {}, String(index + 1),
      html("input", { value: name, required: true, "aria-label": `Name of channel ${index + 1}` }),
      html("select", { "aria-label": `Kind of channel ${index + 1}` },
        ...Object.entries(KINDS).map(([value, text]) =>
          html("option", { value, selected: value === kind }, text))))));
  $("all-names").value = "";
  notice($("channel-error"), null);
  $("channel-editor").showModal();
};

$("all-names").oninput = ({ target }) => {
  const names = target.value.split(/[,;\s]+/).filter(Boolean);
  rows().slice(0, names.length).forEach((row, index) => {
    row.querySelector("input").value = names[index];
  });
};

$("close-channels").onclick = () => $("channel-editor").close();

$("channel-editor").onsubmit = async (event) => {
  event.preventDefault();
  const values = (tag) => rows().map((row) => row.querySelector(tag).value);
  const fields = { names: values("input"), kinds: values("select") };
  if (!(await ask("name_channels", fields, $("channel-error"))).error) $("channel-editor").close();
};
