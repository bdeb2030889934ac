// Going on without a failing electrode, and taking it back.
import { $, notice, setText } from "./dom.js";
import { ask, on, state } from "./link.js";

const list = (names) => new Intl.ListFormat("en").format(names);
const drop = (names) => ask("drop_channels", { names }, $("change-error"));

on("decoder decision", ({ decoder, decision }) => {
  const filled = decision?.filled ?? [];
  const failing = decoder?.own ? decision?.failing : null;
  const names = failing?.channels.filter((name) => !filled.includes(name)) ?? [];
  const it = (some) => (some.length === 1 ? "it" : "them");

  $("failing").hidden = !names.length;
  $("go-without").hidden = !failing?.can_fill;
  setText($("go-without"), `Go on without ${list(names)}`);
  setText($("failing-words"), `${list(names)} ${names.length === 1 ? "is" : "are"} failing. Check the contact, or ` +
    (failing?.can_fill ? `have ${it(names)} filled in from the others.`
      : `calibrate again: this older model cannot go on without ${it(names)}.`));

  $("filled").hidden = !filled.length;
  setText($("filled-words"), `Filled in from the others: ${list(filled)}. Expect somewhat fewer hits.`);
  $("take-back").hidden = !decoder?.dropped?.length;
  setText($("take-back"), `Use ${it(filled)} again`);
  if (!decoder) notice($("change-error"), null);
});

$("go-without").onclick = () => drop(state.decision.failing.channels);
$("take-back").onclick = () => drop([]);
