// A model's sittings: the trials that were right, beside chance; its hits; and its false commands.
import { fixed, percent, redraw, svg } from "./dom.js";

const [WIDTH, HEIGHT] = [600, 200];
const [LEFT, RIGHT, TOP, BOTTOM] = [54, 592, 24, 118];
const [RATE_TOP, RATE_BOTTOM] = [146, 178];
const MOST_DATES = 6;

const text = (x, y, words, kind) => svg("text", { x, y, class: kind }, words);

function inWords({ date, kind, accuracy, interval, scored, chance, hit_rate, false_per_minute, cross_validated, replayed }) {
  const parts = [
    accuracy != null && `${percent(accuracy)} right in ${scored} trials (${interval.map(percent).join(" to ")}), chance ${percent(chance)}`,
    hit_rate != null && `${percent(hit_rate)} hits`,
    false_per_minute != null && `${fixed(false_per_minute, 1)} false a minute`,
    cross_validated ? "cross-validated at calibration" : kind,
    replayed && "simulated or replayed",
  ];
  return `${date ?? "Undated"}: ${parts.filter(Boolean).join(", ")}`;
}

export function drawProgress(node, sittings) {
  redraw(node, sittings, () => {
    const slot = (RIGHT - LEFT) / sittings.length;
    const size = Math.max(1.5, Math.min(5, slot / 5));
    const rows = sittings.map((sitting, index) => ({ ...sitting, x: LEFT + slot * (index + 0.5) }));
    const having = (key) => rows.filter((row) => row[key] != null);
    const y = (share) => BOTTOM - (BOTTOM - TOP) * share;
    const most = Math.max(1, Math.ceil(Math.max(...rows.map((row) => row.false_per_minute ?? 0))));
    const rateY = (perMinute) => RATE_BOTTOM - ((RATE_BOTTOM - RATE_TOP) * perMinute) / most;
    const rule = (at, words) => [svg("path", { class: "grid", d: `M${LEFT} ${at}H${RIGHT}` }), text(LEFT - 8, at + 4, words, "end")];
    const path = (kind, key, part) => svg("path", { class: kind, d: having(key).map(part).join("") });
    let dated = -Infinity;
    const dates = rows.map(({ date, x }, index) => {
      if (!date || date === rows[index - 1]?.date || x - dated < (RIGHT - LEFT) / MOST_DATES) return null;
      dated = x;
      return text(Math.min(x, WIDTH - 40), HEIGHT - 4, date, "middle");
    });
    // A calibration is scored in another way, so no line joins it to the sittings.
    const joined = having("accuracy").filter((row) => !row.cross_validated);
    const notes = [rows.some((row) => row.cross_validated) && "grey: calibration", rows.some((row) => row.replayed) && "○ simulated or replayed"];
    const label = `Progress. ${sittings.map(inWords).join("; ")}`;
    return [svg("svg", { class: "curve", viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": label },
      ...[0, 0.5, 1].flatMap((share) => rule(y(share), percent(share))),
      ...[0, most].flatMap((perMinute) => rule(rateY(perMinute), String(perMinute))),
      ...dates,
      text(LEFT, 13, "● trials right, with 95 % interval", "hit_rate"),
      text(RIGHT - 110, 13, "■ hits", "end hits"),
      text(RIGHT, 13, "- - chance", "end wrong_rate"),
      text(LEFT, RATE_TOP - 6, "false commands a minute"),
      text(RIGHT, RATE_TOP - 6, notes.filter(Boolean).join(", "), "end"),
      path("chance", "chance", ({ x, chance }) => `M${x - slot / 2} ${y(chance)}h${slot}`),
      path("interval", "interval", ({ x, interval }) => `M${x} ${y(interval[0])}V${y(interval[1])}`),
      path("hits", "hit_rate", ({ x, hit_rate }) => `M${x + 1.4 * size} ${y(hit_rate) - 0.7 * size}h${1.4 * size}v${1.4 * size}h${-1.4 * size}z`),
      path("false", "false_per_minute", ({ x, false_per_minute }) => `M${x - size} ${RATE_BOTTOM + 1}V${rateY(false_per_minute) - 1}h${2 * size}V${RATE_BOTTOM + 1}z`),
      svg("polyline", { points: joined.map(({ x, accuracy }) => [x, y(accuracy)]).join(" ") }),
      ...having("accuracy").map((row) =>
        svg("circle", { class: `sitting${row.replayed ? " replayed" : ""}${row.cross_validated ? " calibration" : ""}`, r: size, cx: row.x, cy: y(row.accuracy) },
          svg("title", {}, inWords(row)))))];
  });
}
