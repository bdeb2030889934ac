"""A calibration's result in plain words, with what to do next."""

from typing import Any

from online_bci.decoders.registry import DEFAULT_DECODER
from online_bci.frame import REST

_GOOD_KAPPA = 0.6
_FAIR_KAPPA = 0.4
_MANY_FALSE = 3.0  # commands a minute
_FEW_TRIALS = 50  # a class


def verdict_on(scores: dict[str, Any], decoder: str) -> dict[str, str]:
    few = scores["n_trials"] < _FEW_TRIALS * len(scores["classes"])
    if not scores["above_chance"]:
        verdict = "This result is not above chance: guessing could score as well."
        advice = (
            "The model will give no commands. Check the electrodes over the motor cortex, imagine "
            "the feel of the movement rather than the sight of it, and record more trials."
        )
    elif scores["kappa"] < _FAIR_KAPPA:
        verdict = "Above chance, but weak: expect missed and wrong commands."
        advice = "Record more trials, and calibrate on all the recordings together."
        if len(scores["classes"]) > 2:
            advice += " Keeping only the classes that are least confused also helps."
    elif scores["kappa"] < _GOOD_KAPPA:
        verdict = "Above chance, and fair: enough to practise with."
        advice = "Try it live. More trials will make it steadier."
    else:
        verdict = "Well above chance: good enough for control."
        advice = "Try it live. Scores on another day are usually somewhat lower."
    restless = (scores["commands"]["false_per_minute"] or 0) > _MANY_FALSE
    if scores["above_chance"] and restless:
        way_out = "raise --threshold" if REST in scores["classes"] else "record a rest class too"
        advice += f" Commands also came often while doing nothing: {way_out}."
    if few and decoder == DEFAULT_DECODER:
        advice += f" With only {scores['n_trials']} trials, --decoder auto usually does better."
    return {"verdict": verdict, "advice": advice}
