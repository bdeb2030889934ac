// The one connection to the console: its state comes in, and requests go out.
import { $, notice } from "./dom.js";

const RETRY_MS = 1000;

export const state = {};
const listeners = [];
const waiting = new Map();
let socket;
let requests = 0;

/** Calls `listener(state)` whenever one of these parts of the state changes. */
export const on = (parts, listener) => listeners.push([parts.split(" "), listener]);

export function update(parts) {
  Object.assign(state, parts);
  for (const [names, listener] of listeners) {
    if (names.some((name) => name in parts)) listener(state);
  }
}

export function tell(type, fields = {}) {
  if (socket.readyState !== WebSocket.OPEN) return false;
  socket.send(JSON.stringify({ type, ...fields }));
  return true;
}

/** Resolves to {result} or {error}. The error, or its absence, also shows in `errorNode`. */
export async function ask(action, fields = {}, errorNode = null) {
  const id = ++requests;
  const answer = tell("ask", { id, action, fields })
    ? await new Promise((resolve) => waiting.set(id, resolve))
    : { error: "The console is not answering." };
  if (errorNode) notice(errorNode, answer.error);
  if (answer.error) errorNode?.scrollIntoView({ block: "nearest" });
  return answer;
}

function setOnline(online) {
  $("offline").hidden = online;
  document.body.classList.toggle("offline", !online);
  document.querySelector("main").inert = !online;
}

export function connect() {
  socket = new WebSocket(`ws://${location.host}/ws`);
  socket.onopen = () => setOnline(true);
  socket.onmessage = ({ data }) => {
    const received = performance.now();
    const message = JSON.parse(data);
    // The console sends its next update only after this, and sets its clock by ours from it.
    if (message.tick) tell("seen", { time: received / 1000, step: state.step });
    if (message.parts) update(message.parts);
    waiting.get(message.id)?.(message);
    waiting.delete(message.id);
  };
  socket.onclose = () => {
    setOnline(false);
    for (const resolve of waiting.values()) resolve({ error: "The console is not answering." });
    waiting.clear();
    if (state.options) update({ recording: null, decision: null });
    setTimeout(connect, RETRY_MS);
  };
}
