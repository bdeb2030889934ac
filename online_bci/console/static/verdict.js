// What a calibration or a sitting found: what the model is fit for, and the figures that say so.
import { title } from "./classes.js";
import { drawCurve, rate } from "./curve.js";
import { $, count, facts, fixed, notice, percent, sentence, setText, warnings } from "./dom.js";

const kappa = (value) => fixed(value, 2).replace("-", "−");
const usable = ({ fit_for, yes_or_no, today }) => fit_for !== "nothing yet" || (!today && yes_or_no?.success >= 0.5);
const trusted = ({ above_chance, confounds }) => above_chance && !confounds?.length;
const idleTime = (s) => (s >= 120 ? `${fixed(s / 60, 1)} min` : `${fixed(s, 0)} s`);

function figures({ commands: { hit_rate, wrong_rate, delay_s, false_per_minute, rest_s }, rest_tested }) {
  return [
    ["Hits", percent(hit_rate), delay_s == null ? "of movement trials" : `${fixed(delay_s, 1)} s after the cue`],
    ["Wrong", percent(wrong_rate), "of movement trials"],
    false_per_minute == null ? ["False a minute", "Unknown", "no idle time to count them in"]
      : ["False a minute", fixed(false_per_minute, 1), rest_tested
        ? `over ${idleTime(rest_s)} of idle time; use may give more` : `in ${idleTime(rest_s)} of pauses; true rest is untested`],
  ];
}

/** A recalibration is judged by today's trials alone. */
const todaysFigures = ({ n_trials, accuracy, interval, chance, rest_s }) => [
  ...(n_trials ? [["Right", percent(accuracy), interval.map(percent).join(" to ")], ["Chance", percent(chance), `in ${count(n_trials, "trial")}`]] : []),
  ["Rest learned", idleTime(rest_s)],
];

function pairInWords({ classes, commands }) {
  const unwanted = commands.false_per_minute == null ? "" : `, ${fixed(commands.false_per_minute, 1)} false a minute`;
  return `Best pair: ${classes.map(title).join(" and ")}, with ${percent(commands.hit_rate)} hits, ` +
    `${percent(commands.wrong_rate)} wrong${unwanted}. Being picked as the best, it flatters a little.`;
}

/** Fills the elements whose ids begin with `prefix`. */
export function showScores(scores, prefix = "") {
  const part = (id) => $(prefix + id);
  const { verdict, advice, statistics = "", above_chance, confounds = [], best_pair, today } = scores;
  // The one sentence, with what comes before its colon as the headline.
  const [headline, ...reason] = verdict.split(": ");
  setText(part("verdict"), headline);
  part("verdict").classList.toggle("poor", !usable(scores));
  // The confounds and the best pair have lines of their own here.
  const without = (words) => confounds.reduce((rest, confound) => rest.replace(confound, ""), words).trim();
  notice(part("verdict-cause"), sentence(without(reason.join(": "))));
  part("verdict-cause").className = trusted(scores) ? "" : "notice bad";
  warnings(part("confounds"), confounds);
  setText(part("advice"), without(advice).replace(/ ?The best pair is .*/s, ""));
  facts(part("scores"), today ? todaysFigures(today) : above_chance ? figures(scores) : []);
  notice(part("best-pair"), !today && trusted(scores) && best_pair ? pairInWords(best_pair) : null);
  setText(part("trial-scores"), today ? ""
    : `${count(scores.n_trials, "trial")}, ${scores.classes.length} classes: ${percent(scores.accuracy)} right, ` +
      `kappa ${kappa(scores.cv_kappa)} (chance reaches ${kappa(scores.chance_kappa)}). ${statistics}`);
  part("to-use").classList.toggle("primary", usable(scores));
  part("record-more").classList.toggle("primary", !usable(scores));
}

export function showVerdict({ scores, curve }) {
  showScores(scores);
  $("result-curve-box").hidden = !(trusted(scores) && curve);
  if (curve) {
    drawCurve($("result-curve"), curve);
    setText($("result-budget"), `The dot is the budget of ${rate(curve.own_budget)} a minute. You can move it in Use.`);
  }
}
