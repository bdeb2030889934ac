// The items, each in a place that depends on its board alone, with what to imagine for it.
import { REST, glyph, title } from "./classes.js";
import { $, html, redraw } from "./dom.js";

// Shapes that point nowhere: the arrows of training would draw the eyes along with the class.
const RING = "M12 4a8 8 0 1 0 .01 0z";
const SHAPES = [
  ["M4 4h16v16H4z", "#6cc0f2"],
  ["M12 1l3 8 8 3-8 3-3 8-3-8-8-3 8-3z", "#ffb070"],
  ["M2 4h20v4H2zM2 10h20v4H2zM2 16h20v4H2z", "#f2e98c"],
  ["M6 2a4 4 0 1 0 .01 0zM18 2a4 4 0 1 0 .01 0zM6 14a4 4 0 1 0 .01 0zM18 14a4 4 0 1 0 .01 0z", "#d9b3ff"],
  ["M3 3h18L3 21h18z", "#8fe3c4"],
  ["M2 2h10v20h10V12H2z", "#ffb3c7"],
  ["M12 1l9.5 5.5v11L12 23l-9.5-5.5v-11z", "#c9d6e3"],
];
const SMALLEST_FIT = 0.3;

/** A class's symbol and word. The word alone tells apart any beyond the shapes. */
export function task(name, classes) {
  const place = classes.filter((each) => each !== REST).sort().indexOf(name);
  const [path, colour] = SHAPES[place % SHAPES.length] ?? [RING, null];
  const symbol = glyph(path, { kind: colour ? "" : "hollow" });
  const word = html("bdi", {}, title(name).replaceAll("_", " "));
  const node = html("span", { class: "task", "data-class": name }, symbol, word);
  node.style.setProperty("--class", colour);
  return node;
}

/** Shrinks a node's text until all of it shows. Words are broken only as a last resort. */
export function fit(node) {
  const overflows = () => node.scrollHeight > node.clientHeight + 1 || node.scrollWidth > node.clientWidth + 1;
  node.classList.remove("broken");
  for (let share = 1; share > SMALLEST_FIT; share *= 0.92) {
    node.style.setProperty("--fit", share);
    if (share < 0.6) node.classList.add("broken");
    if (!overflows()) return;
  }
}

const tile = ({ name, label, opens }, kind = "") =>
  html("div", { class: `tile ${kind} ${opens ? "opens" : ""}`, "data-name": name },
    html("p", { class: "label", dir: "auto" }, label),
    html("span", { class: "task" }),
    html("progress", { value: 0, "aria-label": "How sure" }));

function lay({ items, opened, words }) {
  const half = Math.ceil(items.length / 2);
  const own = (word) => tile({ name: `:${word}`, label: words[word] }, "own");
  for (const [id, part] of [["above", items.slice(0, half)], ["below", items.slice(half)]]) {
    $(id).style.setProperty("--columns", half > 4 ? Math.ceil(half / 2) : half);
    redraw($(id), part, () => part.map((item) => tile(item)));
  }
  redraw($("left"), [words, opened.length > 0], () => [own("take_back"), opened.length ? own("back") : null]);
  redraw($("right"), words, () => [own("sleep")]);
}

export function drawTiles(view) {
  lay(view);
  const known = (values, name) => (view.offered.includes(name) ? values[name] : null);
  for (const node of document.querySelectorAll(".tile")) {
    const { name } = node.dataset;
    const [, old, bar] = node.children;
    const [wanted, sure] = [known(view.prompt, name), known(view.progress, name) ?? 0];
    old.replaceWith(wanted ? task(wanted, view.classes) : html("span", { class: "task" }));
    bar.value = sure;
    node.classList.toggle("off", !view.offered.includes(name));
    node.classList.toggle("leading", sure > 0.6);
  }
  document.querySelectorAll(".tile > :not(progress)").forEach(fit);
}
