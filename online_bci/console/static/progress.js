// A model's sittings: the share of trials that were right, beside chance.
import { percent, redraw, svg } from "./dom.js";

const [WIDTH, HEIGHT] = [600, 150];
const [LEFT, RIGHT, TOP, BOTTOM] = [54, 592, 24, 126];
const MOST_DATES = 6;

const text = (x, y, words, kind) => svg("text", { x, y, class: kind }, words);
const inWords = ({ date, accuracy, scored, chance, replayed }) =>
  `${date}: ${percent(accuracy)} right in ${scored} trials, chance ${percent(chance)}${replayed ? ", simulated or replayed" : ""}`;

export function drawProgress(node, sittings) {
  redraw(node, sittings, () => {
    const slot = (RIGHT - LEFT) / sittings.length;
    const x = (index) => LEFT + slot * (index + 0.5);
    const y = (share) => BOTTOM - (BOTTOM - TOP) * share;
    let dated = -Infinity;
    const dates = sittings.map(({ date }, index) => {
      if (date === sittings[index - 1]?.date || x(index) - dated < (RIGHT - LEFT) / MOST_DATES) return null;
      dated = x(index);
      return text(Math.min(dated, WIDTH - 40), HEIGHT - 5, date, "middle");
    });
    const chances = sittings.map(({ chance }, index) => (chance == null ? "" : `M${x(index) - slot / 2} ${y(chance)}h${slot}`));
    const label = `Progress. ${sittings.map(inWords).join("; ")}`;
    return [svg("svg", { class: "curve", viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": label },
      ...[0, 0.5, 1].flatMap((share) => [
        svg("path", { class: "grid", d: `M${LEFT} ${y(share)}H${RIGHT}` }),
        text(LEFT - 8, y(share) + 4, percent(share), "end"),
      ]),
      ...dates,
      text(LEFT, 13, `● trials right${sittings.some(({ replayed }) => replayed) ? " (○ simulated or replayed)" : ""}`, "hit_rate"),
      text(RIGHT, 13, "- - chance", "end wrong_rate"),
      svg("path", { class: "chance", d: chances.join("") }),
      svg("polyline", { points: sittings.map(({ accuracy }, index) => [x(index), y(accuracy)]).join(" ") }),
      ...sittings.map((sitting, index) =>
        svg("circle", { class: sitting.replayed ? "sitting replayed" : "sitting", r: 5, cx: x(index), cy: y(sitting.accuracy) },
          svg("title", {}, inWords(sitting)))))];
  });
}
