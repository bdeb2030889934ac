// Speech, by a voice of this computer alone: a remote one would send a person's words to a server.

const FOUND_MS = 2000; // browsers list their voices a moment after the page loads
const STARTED_MS = 4000;
const ON_SCREEN = "Choices are only shown.";
const TROUBLES = {
  untried: "Click or press a key to turn on the voice. Until then choices may not be spoken.",
  none: `This computer has no voice of its own for the browser. ${ON_SCREEN}`,
  silent: `The voice did not speak; click to try it again. ${ON_SCREEN}`,
  foreign: "This computer has no voice for the board's language, so another one speaks.",
};

/** `onChange` is called when `trouble` may have changed. */
export class Voice {
  #state = "untried";
  #listed = false;
  #utterance = null; // kept, since a browser may collect it before its events have come
  #onChange;
  language = null;

  constructor(onChange) {
    this.#onChange = onChange;
    globalThis.speechSynthesis?.addEventListener("voiceschanged", onChange);
    setTimeout(() => {
      this.#listed = true;
      onChange();
    }, FOUND_MS);
  }

  /** A sentence for the carer, or null if the voice works. */
  get trouble() {
    const { voice, fits } = this.#pick();
    if (!voice) return this.#listed ? TROUBLES.none : null;
    return TROUBLES[this.#state] ?? (fits || !this.language ? null : TROUBLES.foreign);
  }

  /** Call this on a click or a key, after which browsers allow speech. */
  test(text) {
    if (this.#state in TROUBLES) this.say(text);
  }

  say(text) {
    const { voice } = this.#pick();
    if (!voice || !text.trim()) return;
    const utterance = (this.#utterance = new SpeechSynthesisUtterance(text));
    const settle = (state) => {
      if (utterance !== this.#utterance) return;
      clearTimeout(timer);
      this.#state = state;
      this.#onChange();
    };
    const timer = setTimeout(() => settle("silent"), STARTED_MS);
    Object.assign(utterance, { voice, lang: voice.lang });
    utterance.onstart = () => settle("heard");
    utterance.onerror = ({ error }) => settle(error === "not-allowed" ? "untried" : "silent");
    if (this.#state in TROUBLES) this.#state = "trying";
    speechSynthesis.cancel();
    speechSynthesis.speak(utterance);
  }

  #pick() {
    const wanted = (this.language ?? navigator.language).toLowerCase();
    const code = (voice) => voice.lang.toLowerCase().replace("_", "-");
    const local = (globalThis.speechSynthesis?.getVoices() ?? [])
      .filter((voice) => voice.localService)
      .sort((a, b) => b.default - a.default);
    const fitting = local.find((voice) => code(voice) === wanted)
      ?? local.find((voice) => code(voice).split("-")[0] === wanted.split("-")[0]);
    return { voice: fitting ?? local[0], fits: Boolean(fitting) };
  }
}
