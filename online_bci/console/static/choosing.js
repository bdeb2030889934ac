// Starting the board on the running decoder. The board has a page of its own.
import { $, html, notice, redraw, sentence, setText, warnings } from "./dom.js";
import { ask, on, state } from "./link.js";

const NAMES = { yes_no: "Yes or no", everyday: "Everyday needs" };
const PHASES = {
  unseen: "Its page is closed or hidden, so there are no cues.",
  paused: "It is paused.",
  no_signal: "It waits for good signal.",
};
const list = $("board-choice");
let tab = null; // opened at the click, as a browser allows it only then, and waiting for its address

on("options files", ({ options, files }) => {
  const before = list.value;
  redraw(list, [...options.boards, ...files.boards.map(({ name }) => name)], (names) =>
    names.map((value) => html("option", { value, selected: value === before }, NAMES[value] ?? value)));
});

function show({ board }) {
  const running = Boolean(board) && !board.error;
  list.hidden = $("open-board").hidden = running;
  $("close-board").hidden = !running;
  $("show-board").hidden = !(running && board.url);
  if (board?.url) $("show-board").href = board.url;
  notice($("board-failed"), board?.error);
  warnings($("board-warnings"), running ? board.log.slice(-1).map(sentence) : []);
  setText($("board-state"), !running ? "Slower than a command, and far surer." : !board.url ? "Starting…" : [
    board.chosen && `Chosen: ${board.chosen}.`,
    PHASES[board.phase] ?? (board.asleep ? "It is asleep." : board.wanted && `The simulated person wants: ${board.wanted}.`),
  ].filter(Boolean).join(" "));
  setText($("board-endpoint"), running && board.endpoint ? `Choices on ${board.endpoint}` : "");
}

function leadTab({ board }) {
  if (!tab || (board && !board.url && !board.error)) return;
  if (board && !board.error) tab.location = board.url;
  else tab.close();
  tab = null;
}

on("board", show);
on("board", leadTab);

$("open-board").onclick = async () => {
  const opened = window.open();
  opened?.document.body.append("The board is starting…");
  if ((await ask("open_board", { board: list.value }, $("change-error"))).error) return opened?.close();
  tab = opened;
  leadTab(state);
};
$("close-board").onclick = () => ask("close_board");
