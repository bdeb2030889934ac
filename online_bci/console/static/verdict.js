// What a calibration or a sitting found: what the model is fit for, and the figures that say so.
import { title } from "./classes.js";
import { drawCurve, rate } from "./curve.js";
import { $, count, facts, fixed, notice, percent, setText, warnings } from "./dom.js";

const kappa = (value) => fixed(value, 2).replace("-", "−");
const usable = ({ fit_for }) => fit_for !== "nothing yet";
const trusted = ({ above_chance, confounds }) => above_chance && !confounds?.length;
const idleTime = (s) => (s >= 120 ? `${fixed(s / 60, 1)} min` : `${fixed(s, 0)} s`);

/** The advice is written for the terminal, and the best pair has a line of its own here. */
const forThePage = (advice) => advice
  .replace(/ ?The best pair is .*/s, "")
  .replace(/--decoder (\w+)/, "the $1 decoder")
  .replace("--false-per-minute", "budget of false commands")
  .replace("record some rest for 'evaluate --idle'", "record for longer with Rest among the classes");

function figures({ hit_rate, wrong_rate, delay_s, false_per_minute, false_per_minute_upper, rest_s }) {
  return [
    ["Hits", percent(hit_rate), delay_s == null ? "of movement trials" : `${fixed(delay_s, 1)} s after the cue`],
    ["Wrong", percent(wrong_rate), "of movement trials"],
    false_per_minute == null ? ["False a minute", "Unknown", "no idle time to count them in"]
      : ["False a minute", fixed(false_per_minute, 1),
        `over ${idleTime(rest_s)} of idle time; at most ${fixed(false_per_minute_upper, 1)}, with 95\u00a0% confidence`],
  ];
}

function pairInWords({ classes, commands }) {
  const unwanted = commands.false_per_minute == null ? "" : `, ${fixed(commands.false_per_minute, 1)} false a minute`;
  return `Best pair: ${classes.map(title).join(" and ")}, with ${percent(commands.hit_rate)} hits, ` +
    `${percent(commands.wrong_rate)} wrong${unwanted}. Being picked as the best, it flatters a little.`;
}

/** Fills the elements whose ids begin with `prefix`. */
export function showScores(scores, prefix = "") {
  const part = (id) => $(prefix + id);
  const { fit_for, above_chance, confounds = [], best_pair } = scores;
  setText(part("verdict"), `Fit for ${fit_for}`);
  part("verdict").classList.toggle("poor", !usable(scores));
  notice(part("verdict-cause"), confounds.length ? "These scores may not come from the brain."
    : above_chance ? null : "This result is not above chance: guessing could score as well.");
  warnings(part("confounds"), confounds);
  facts(part("scores"), above_chance ? figures(scores.commands) : []);
  setText(part("advice"), forThePage(scores.advice));
  notice(part("best-pair"), trusted(scores) && best_pair ? pairInWords(best_pair) : null);
  setText(part("trial-scores"),
    `${count(scores.n_trials, "trial")}, ${scores.classes.length} classes: ${percent(scores.accuracy)} right, ` +
    `kappa ${kappa(scores.cv_kappa)} (chance reaches ${kappa(scores.chance_kappa)}).`);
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
