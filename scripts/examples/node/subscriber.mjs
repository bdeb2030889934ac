// Print the command whenever it changes, and "stop" when there is none or the daemon is silent.
//
//   npm install && node subscriber.mjs tcp://127.0.0.1:5555
import { Subscriber } from "zeromq";

const SILENCE_MS = 250;

const socket = new Subscriber({
  conflate: true, // keep only the newest frame
  receiveTimeout: SILENCE_MS,
  heartbeatInterval: 100, // drop a cut link, and the old frames queued on it
  heartbeatTimeout: SILENCE_MS,
});
socket.subscribe();
socket.connect(process.argv[2] ?? "tcp://127.0.0.1:5555");

// Wait for the next frame, and say what to do about it.
async function decide() {
  let frame;
  try {
    const [message] = await socket.receive();
    frame = JSON.parse(message.toString());
  } catch (error) {
    if (error.code === "EAGAIN") return "stop: silence";
    if (!(error instanceof SyntaxError)) throw error;
  }
  if (frame?.v !== 1) return "stop: not a frame";
  if (frame.status !== "ok") return `stop: ${frame.status}`;
  return frame.command ? `go: ${frame.command}` : "stop: no command";
}

for (let shown; ; ) {
  const action = await decide();
  if (action !== shown) console.log((shown = action));
}
