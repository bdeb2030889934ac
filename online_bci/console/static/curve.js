// A model's curve of hits against false commands, with or without a slider to move along it.
import { html, percent, redraw, setText, svg } from "./dom.js";

const [WIDTH, HEIGHT] = [300, 200];
const [LEFT, RIGHT, TOP, BOTTOM] = [54, 292, 24, 158];

export const rate = (perMinute) => String(Number(perMinute.toPrecision(2)));

const inWords = ({ false_per_minute, hit_rate, wrong_rate }) =>
  `${percent(hit_rate)} hits, ${percent(wrong_rate)} wrong, about ${rate(false_per_minute)} false a minute`;

const text = (x, y, words, kind) => svg("text", { x, y, class: kind }, words);

/** Draws `curve` into `node`, with a dot at `now` and a ring at `next`. */
export function drawCurve(node, curve, now = curve.now, next = null) {
  redraw(node, [curve.line, now, next], () => {
    const most = Math.ceil(Math.max(...curve.line.map((point) => point.false_per_minute)));
    const x = (perMinute) => LEFT + ((RIGHT - LEFT) * perMinute) / most;
    const y = (share) => BOTTOM - (BOTTOM - TOP) * share;
    const step = Math.ceil(most / 7);
    const ticks = Array.from({ length: Math.floor(most / step) + 1 }, (_, index) => index * step);
    const line = (key) => svg("polyline", {
      class: key, points: curve.line.map((point) => [x(point.false_per_minute), y(point[key])]).join(" "),
    });
    const mark = (point, kind) =>
      point && svg("circle", { class: kind, r: 6, cx: x(point.false_per_minute), cy: y(point.hit_rate) });
    const label = `Hits against false commands${now ? `: ${inWords(now)}` : ""}`;
    return [svg("svg", { class: "curve", viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": label },
      ...[0, 0.5, 1].flatMap((share) => [
        svg("path", { class: "grid", d: `M${LEFT} ${y(share)}H${RIGHT}` }),
        text(LEFT - 8, y(share) + 4, percent(share), "end"),
      ]),
      ...ticks.map((tick) => text(x(tick), BOTTOM + 17, String(tick), "middle")),
      text((LEFT + RIGHT) / 2, HEIGHT - 5, "false commands a minute", "middle"),
      text(RIGHT - 88, 13, "— hits", "end hit_rate"), text(RIGHT, 13, "- - wrong", "end wrong_rate"),
      line("wrong_rate"), line("hit_rate"), mark(next, "next"), mark(now, "now"))];
  });
}

/** Fills `node` with a curve and its slider. `onMove` is given each budget that the user picks. */
export function budgetSlider(node, onMove = () => {}) {
  const plot = html("div");
  const slider = html("input", { type: "range", min: 0, step: 1, "aria-label": "False commands a minute" });
  const words = html("p", { class: "point" });
  const ends = html("div", { class: "ends hint" }, html("span", {}, "Quieter"), html("span", {}, "More hits"));
  node.append(plot, slider, ends, words);
  let curve = null;
  let moved = false;
  let running = false;

  const stop = () => curve.stops[slider.valueAsNumber];
  function draw() {
    const shown = moved ? stop() : curve.now;
    drawCurve(plot, curve, running ? curve.now : shown, running && moved ? shown : null);
    setText(words, shown ? `${running && moved ? "Changing to " : ""}${inWords(shown)}` : "");
    slider.ariaValueText = inWords(stop());
  }
  slider.oninput = () => {
    moved = true;
    draw();
    onMove(stop().budget);
  };

  return {
    /** The budget that the user has moved to; null if they have not. */
    get budget() {
      return curve && moved ? stop().budget : null;
    },
    /** With `inForce`, the dot is that of a running decoder, and stays until that has changed. */
    show(next, { inForce = false, fixed = false, budget = null } = {}) {
      [curve, moved, running] = [next, false, inForce];
      node.hidden = !curve;
      if (!curve) return;
      const away = curve.stops.map(({ threshold }) => Math.abs(threshold - (curve.now?.threshold ?? 1)));
      slider.max = curve.stops.length - 1;
      slider.value = away.indexOf(Math.min(...away));
      const left = curve.stops.findIndex((each) => each.budget === budget); // where the user last had it
      if (left >= 0) [slider.value, moved] = [left, true];
      slider.hidden = ends.hidden = fixed;
      draw();
    },
  };
}
