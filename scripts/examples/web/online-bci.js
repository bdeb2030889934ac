// The newest frame of `online-bci serve --websocket 5557`, or word that there is none.
//
//   const bci = new BciClient("ws://127.0.0.1:5557");
//   bci.latest().command; // a class, or null

const RETRY_MS = 500;
const SILENCE = {
  status: "no_signal",
  detail: "no frames from the daemon",
  probabilities: null,
  evidence: null,
  label: null,
  command: null,
};

export class BciClient {
  #url;
  #timeoutMs;
  #socket;
  #retry;
  #frame = { run_id: "", source: "", replayed: false, command_id: 0, filled: [] };
  #expires = -Infinity;

  // The daemon may start later, or restart. A frame counts for `timeoutMs`.
  constructor(url = "ws://127.0.0.1:5557", { timeoutMs = 250 } = {}) {
    this.#url = new URL("/ask", url);
    this.#timeoutMs = timeoutMs;
    this.#connect();
  }

  // Whether frames are arriving: this tells a silent daemon from a silent amplifier.
  get connected() {
    return performance.now() < this.#expires;
  }

  // The state now. After silence, its status is "no_signal" and it has no command.
  latest() {
    return this.connected ? this.#frame : { ...this.#frame, ...SILENCE };
  }

  close() {
    clearTimeout(this.#retry);
    this.#socket.onopen = this.#socket.onmessage = this.#socket.onclose = null;
    this.#socket.close();
    this.#expires = -Infinity;
  }

  // The daemon sends one message for each that it gets, so nothing queues for a busy page. And a
  // frame ages from when it was asked for, so one that waited for the page does not pass as new.
  #connect() {
    const socket = (this.#socket = new WebSocket(this.#url));
    let asked;
    const ask = () => {
      asked = performance.now();
      socket.send("");
    };
    socket.onopen = ask;
    socket.onmessage = ({ data }) => {
      const frame = parse(data);
      if (frame?.v === 1) {
        this.#frame = frame;
        this.#expires = asked + this.#timeoutMs;
      }
      ask();
    };
    socket.onclose = () => {
      this.#expires = -Infinity;
      this.#retry = setTimeout(() => this.#connect(), RETRY_MS);
    };
  }
}

function parse(message) {
  try {
    return message ? JSON.parse(message) : null; // empty: there is no new frame yet
  } catch {
    return null;
  }
}
