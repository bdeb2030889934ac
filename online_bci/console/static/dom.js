// Building the page. Text only ever goes in as text nodes, so no name can act as markup.

const SVG = "http://www.w3.org/2000/svg";

export const $ = (id) => document.getElementById(id);

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else if (value !== false && value != null) node.setAttribute(name, value);
  }
  node.append(...children.filter((child) => child != null));
  return node;
}

export const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS(SVG, tag), attributes, children);

/** Leaves an unchanged text alone, which keeps a selection and spares screen readers. */
export function setText(node, text) {
  if (node.textContent !== String(text ?? "")) node.textContent = text ?? "";
}

/** Shows `node` with this text, or hides it when there is none. */
export function notice(node, text) {
  setText(node, text);
  node.hidden = !text;
}

const drawnFrom = new WeakMap();

/** Rebuilds the children only when `data` changed, and keeps the keyboard's place among them. */
export function redraw(node, data, build) {
  const key = JSON.stringify(data);
  if (drawnFrom.get(node) === key) return;
  drawnFrom.set(node, key);
  const focused = node.contains(document.activeElement) ? document.activeElement.value : null;
  node.replaceChildren(...build(data).filter((child) => child != null));
  if (focused) [...node.querySelectorAll("[value]")].find((n) => n.value === focused)?.focus();
}

/** Fills a <dl> from [term, value, hint?] rows. */
export const facts = (list, rows) =>
  redraw(list, rows, () =>
    rows.map(([term, value, hint]) =>
      html("div", {}, html("dt", {}, term), html("dd", {}, value),
        hint ? html("dd", { class: "hint" }, hint) : null)));

export const warnings = (list, lines) =>
  redraw(list, lines, () => lines.map((line) => html("li", { class: "notice" }, line)));

/** A checkbox or radio button as a card, with a second line. */
export const choice = (input, title, detail, ...more) =>
  html("label", { class: "choice" }, html("input", input),
    html("span", {}, title, detail ? html("small", {}, detail) : null), ...more);

/** As Python rounds, with an exact half going to the even digit, so that a figure reads the same everywhere. */
export function fixed(value, digits) {
  const exact = value.toFixed(digits + 40);
  const kept = exact.slice(0, -40).replace(/\.$/, "");
  return /^50*$/.test(exact.slice(-40)) && /[02468]$/.test(kept) ? kept : value.toFixed(digits);
}

export const sentence = (words) => words && `${words[0].toUpperCase()}${words.slice(1)}${/[.?!]$/.test(words) ? "" : "."}`;
export const percent = (share) => (share == null ? "–" : `${fixed(100 * share, 0)}\u00a0%`);
export const count = (n, noun) => `${n} ${noun}${n === 1 ? "" : "s"}`;
export const duration = (s) => (s < 90 ? `${Math.round(s)} s` : `${Math.round(s / 60)} min`);
export const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);
