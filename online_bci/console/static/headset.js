// Connecting a headset through BrainFlow.
import { $, count, html, notice, redraw, setText, warnings } from "./dom.js";
import { ask, on, state } from "./link.js";

const FIELDS = {
  "--serial-port": ["Serial port", "COM3 or /dev/ttyUSB0"],
  "--mac-address": ["Bluetooth address"],
  "--serial-number": ["Serial number or Bluetooth name"],
  "--ip-address": ["Its IP address"],
  "--ip-port": ["A free port on this computer"],
  "--other-info": ["BrainFlow's other_info"],
};
const dialog = $("headset-picker");
const { board, names } = dialog.querySelector("form").elements;
let boards = [];

function field(flag, required, last) {
  const [words, placeholder] = FIELDS[flag] ?? [flag];
  return html("label", {}, required ? words : `${words} (optional)`,
    html("input", { "data-flag": flag, required, placeholder, value: last?.address?.[flag] }));
}

function showBoard() {
  const chosen = boards.find(({ name }) => name === board.value);
  redraw($("headset-fields"), board.value, () => !chosen ? []
    : [...chosen.needs.map((flag) => field(flag, true, chosen.last)), ...chosen.takes.map((flag) => field(flag, false, chosen.last))]);
  $("headset-names").hidden = !chosen;
  $("connect-headset").disabled = !chosen;
  if (!chosen) return;
  names.placeholder = chosen.channels.join(", ");
  setText($("headset-names-hint"), `${count(chosen.channels.length, "input")} at ${chosen.rate_hz} Hz. ` +
    (chosen.names_are_a_guess ? "This board cannot know where its electrodes sit, so name them. "
      : "Leave this empty for the board's own names. ") + "A dash leaves an input out.");
}

$("headset").onclick = async () => {
  dialog.showModal();
  showBoard();
  boards = (await ask("list_headsets", {}, $("headset-error"))).result ?? [];
  $("headset-choice").hidden = $("connect-headset").hidden = !boards.length;
  $("headset-missing").hidden = boards.length > 0;
  redraw(board, boards.map(({ name }) => name), () => [html("option", { value: "" }, "Choose…"), ...boards.map(({ name }) =>
    html("option", { value: name }, name === "synthetic" ? "synthetic (no hardware)" : name))]);
  showBoard();
  board.focus();
};
board.onchange = () => {
  names.value = boards.find(({ name }) => name === board.value)?.last?.names ?? "";
  showBoard();
};
$("close-headset").onclick = () => dialog.close();
$("free-headset").onclick = () => ask("disconnect", {}, $("connect-error"));

dialog.onsubmit = async (event) => {
  event.preventDefault();
  const inputs = [...$("headset-fields").querySelectorAll("input")];
  const address = Object.fromEntries(inputs.map((input) => [input.dataset.flag, input.value]));
  const fields = { board: board.value, address, channel_names: names.value };
  if (!(await ask("connect_headset", fields, $("headset-error"))).error) dialog.close();
};

on("headset", () => {
  const { board: name, connecting, error, log = [] } = state.headset ?? {};
  const held = Boolean(name) && !error;
  $("headset").ariaPressed = held;
  setText($("headset-state"), !held ? "OpenBCI, Unicorn, Muse and others" : connecting ? `Connecting to ${name}…` : name);
  $("free-headset").hidden = !held;
  setText($("free-headset"), connecting ? "Cancel" : "Disconnect");
  notice($("headset-failed"), error);
  warnings($("headset-warnings"), log.slice(-1));
});
