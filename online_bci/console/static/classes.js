// How a class looks, the same in the cue, the bars and the game.
import { svg } from "./dom.js";

export const REST = "rest";
export const ARROW = "M4 12h16M13 5l7 7-7 7";
const TWO_ARROWS = "M3 6h17M16 2l4 4-4 4M3 18h17M16 14l4 4-4 4";
const [RIGHT, DOWN, LEFT, UP] = [0, 90, 180, 270];
const USUAL = new Map([
  ["left_hand", LEFT], ["right_hand", RIGHT], ["feet", DOWN], ["tongue", UP], ["both_hands", UP],
]);

export const title = (name) =>
  USUAL.has(name) || name === REST ? name[0].toUpperCase() + name.slice(1).replace("_", " ") : name;

/** Degrees clockwise from "right" for each class but rest: the usual one, or else a free one. */
export function headings(classes) {
  const result = new Map();
  const free = new Set([RIGHT, LEFT, UP, DOWN, 315, 135, 225, 45]);
  const first = classes.filter((name) => name !== "both_hands" || !classes.includes("tongue"));
  for (const name of first) if (free.delete(USUAL.get(name))) result.set(name, USUAL.get(name));
  for (const name of classes) {
    const [next] = USUAL.has(name) ? [315] : free; // both hands, when the tongue has "up"
    if (name !== REST && !result.has(name) && free.delete(next)) result.set(name, next);
  }
  return result;
}

export const glyph = (path, { degrees = 0, kind = "" } = {}) =>
  svg("svg", { class: `icon ${kind}`, viewBox: "0 0 24 24", "aria-hidden": true },
    svg("path", { d: path, transform: `rotate(${degrees} 12 12)` }));

/** An arrow, two for both hands, or a ring for a class that goes nowhere. */
export function icon(name, classes) {
  const degrees = headings(classes).get(name);
  return degrees == null ? glyph("M12 5a7 7 0 1 0 .01 0z") : glyph(name === "both_hands" ? TWO_ARROWS : ARROW, { degrees });
}
