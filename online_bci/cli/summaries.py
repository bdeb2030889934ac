"""Models and scores as `calibrate`, `evaluate` and `inspect` print them."""

from typing import Any

import numpy as np

from online_bci.calibration.verdict import NOT_COMPARABLE, command_facts, in_present_words
from online_bci.cli.output import print_facts, print_table, say
from online_bci.engine.model import Model

_BUDGETS = (0.25, 0.5, 1.0, 2.5, 5.0)


def print_verdict(scores: dict[str, Any]) -> None:
    """The plain sentence, the next step, and the statistics under them."""
    for key in ("verdict", "advice", "statistics"):
        if scores.get(key):
            say(scores[key])


def print_model(model: Model) -> None:
    print_verdict(in_present_words(model.scores))
    say("")
    options = "".join(f", {name} {value}" for name, value in model.settings.items())
    commands = model.commands
    print_facts(
        {
            "Decoder": model.decoder + options,
            "Classes": ", ".join(model.classes),
            "EEG": f"{len(model.eeg)} channel{'s' * (len(model.eeg) > 1)} at {model.rate_hz:g} Hz: "
            + ", ".join(model.eeg),
            "EOG regression": _eog_line(model),
            **model.describe(),
            "Commands": f"threshold {commands.threshold:.2f}, release {commands.release:.2f}, "
            f"smoothing {commands.smoothing_s:g} s, pause {commands.pause_s:g} s"
            + f", intent {commands.intent:g}"
            * bool(model.intent),
            "Calibrated on": ", ".join(source["name"] for source in model.sources)
            or "recordings that it does not name",
            "Made with": f"online-bci {model.scores.get('version') or 'of an earlier release'}",
        }
    )
    say("")
    if model.scores.get("decoded_before_learning"):
        say("On trials that were decoded before they were learned from:")
    else:
        say(f"Cross-validated in {model.scores['n_folds']} folds:")
    print_scores(model.scores)
    say("")
    if model.above_chance and model.scores.get("false_per_minute_budget"):
        _print_curve(model)
        say("")
    say(NOT_COMPARABLE)


def print_scores(scores: dict[str, Any]) -> None:
    trials = f"{scores['n_trials']}" + " (simulated, not a person)" * scores["simulated"]
    if scores["n_undecided"]:
        trials += f", of which {scores['n_undecided']} had bad signal and count as wrong"
    print_facts(
        {
            "Trials": trials,
            "Accuracy": f"{scores['accuracy']:.0%}",
            "Kappa": f"{scores['kappa']:.2f} at 2.5 s after the cue "
            f"(guessing can reach {scores['chance_kappa']:.2f})",
            "Whole trial": f"kappa {scores['whole_trial_kappa']:.2f}",
            "Highest kappa": f"{scores['max_kappa']:.2f} at {scores['max_kappa_at_s']:.1f} s",
            "Information": f"{scores['itr_bits_per_trial']:.2f} bits a trial",
            **command_facts(scores),
        }
    )
    say("")
    rows = zip(scores["classes"], scores["confusion"], strict=True)
    print_table(["cued \\ decoded", *scores["classes"]], [[name, *row] for name, row in rows])


def _print_curve(model: Model) -> None:
    curve = model.scores["curve"]
    thresholds = [model.commands_within(budget).threshold for budget in _BUDGETS]
    hits = np.interp(thresholds, curve["threshold"], curve["hit_rate"])
    print_table(
        ["--false-per-minute", *(f"{budget:g}" for budget in _BUDGETS)],
        [["threshold", *(f"{t:.2f}" for t in thresholds)], ["hits", *(f"{h:.0%}" for h in hits)]],
    )


def _eog_line(model: Model) -> str:
    if model.eog_mode == "off":
        return "off"
    if model.eog_mode == "window":
        return f"refitted on each window, from {', '.join(model.eog)}"
    where = "the eye-movement block" if model.scores["eog_from_eye_block"] else "the whole signal"
    return f"fixed, fitted on {where}, from {', '.join(model.eog)}"
