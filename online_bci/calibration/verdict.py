"""A result in plain words: what the model is fit for, why, and what to do next."""

from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

from online_bci.decoders.registry import DEFAULT_DECODER

FitFor: TypeAlias = Literal["a game", "practice", "nothing yet"]

_GAME_HITS, _GAME_WRONG, _GAME_FALSE_PER_MINUTE = 0.6, 0.1, 2.5
_GAME_UPPER_PER_MINUTE = 4.0  # on the rate's 95% upper bound, so that little idle time cannot pass
_PRACTICE_HITS, _PRACTICE_FALSE_PER_MINUTE = 0.25, 6.0
_TRIAL_MINUTES = 4 / 60
_FEW_TRIALS = 50  # per class
_LITTLE_IDLE_S = 180.0


def verdict_on(scores: Mapping[str, Any]) -> dict[str, str]:
    """`fit_for`, `verdict` and `advice`, for the scores of a calibration or an evaluation."""
    fit_for = _fit_for(scores)
    if not scores["above_chance"] and (hindrance := _hindrance(scores)):
        cause, remedy = hindrance
        verdict = f"Fit for nothing yet. This result is not above chance, as {cause}"
        advice = [remedy]
    elif not scores["above_chance"]:
        verdict = (
            "Fit for nothing yet. This result is not above chance: guessing could score as well."
        )
        advice = [
            "The model will give no commands." if "cv_kappa" in scores else "",
            "Check the electrodes over the motor cortex, imagine the feel of the movement rather "
            "than the sight of it, and record more trials.",
        ]
    elif not gives_commands(scores):
        verdict = (
            "Fit for nothing yet: its calibration was not above chance, so it gives no commands."
        )
        advice = ["It is above chance here, so calibrate again with these recordings added."]
    else:
        verdict = f"Fit for {fit_for}: {describe_commands(scores['commands'])}"
        advice = _advice(scores, fit_for)
    if confounds := scores.get("confounds"):
        verdict = (
            f"Fit for nothing yet: these scores may not come from the brain. {' '.join(confounds)}"
        )
        advice = ["Do not rely on this model."]
    few = scores["n_trials"] < _FEW_TRIALS * len(scores["classes"])
    if few and "cv_kappa" in scores and scores["decoder"] == DEFAULT_DECODER:
        advice.append(f"With only {scores['n_trials']} trials, --decoder auto usually does better.")
    return {"fit_for": fit_for, "verdict": verdict, "advice": " ".join(filter(None, advice))}


def gives_commands(scores: Mapping[str, Any]) -> bool:
    """Whether the model gives commands. A calibration has no such key: above chance decides."""
    return bool(scores["gives_commands" if "gives_commands" in scores else "above_chance"])


def command_facts(scores: Mapping[str, Any]) -> dict[str, str]:
    """The commands' figures, as headings and lines for a terminal or the report."""
    if not gives_commands(scores):
        return {"Commands": "none, as the model is not above chance (see --force-commands)"}
    found, facts = scores["commands"], {}
    if found["hit_rate"] is not None:
        facts["Hits"] = f"{found['hit_rate']:.0%} of movement trials"
        if found["delay_s"] is not None:
            facts["Hits"] += f", {found['delay_s']:.1f} s after the cue (median)"
        facts["Wrong commands"] = f"in {found['wrong_rate']:.0%} of movement trials"
    if found["false_per_minute"] is None:
        return facts | {"False commands": "unknown: there is no rest, pause or baseline to test on"}
    facts["False commands"] = describe_false(found).replace(" false commands", "")
    if found["false_rate"] is not None:
        facts["False commands"] += f"; in {found['false_rate']:.0%} of rest trials"
    if "held_share" in found:
        facts["Command held"] = f"for {found['held_share']:.1%} of idle time"
    return facts


def describe_commands(found: Mapping[str, Any]) -> str:
    trials = f"{found['hit_rate'] or 0:.0%} hits, {found['wrong_rate'] or 0:.0%} wrong commands"
    if found["false_per_minute"] is None:
        return f"{trials}, and no idle time to count false ones in."
    return f"{trials}, and {describe_false(found)}."


def describe_false(found: Mapping[str, Any]) -> str:
    minutes = found["rest_s"] / 60
    time = f"{minutes:.1f} min" if minutes >= 2 else f"{found['rest_s']:.0f} s"
    upper = found.get("false_per_minute_upper")  # a format-1 model has none
    bound = "" if upper is None else f" (at most {upper:.1f}, with 95% confidence)"
    return (
        f"{found['false_per_minute']:.1f} false commands a minute over {time} of idle time{bound}"
    )


def _hindrance(scores: Mapping[str, Any]) -> tuple[str, str] | None:
    """Why these trials could not show a model to be above chance, and what to do about it."""
    n_undecided, n_trials = scores.get("n_undecided", 0), scores["n_trials"]
    if n_undecided > n_trials / 2:
        return (
            f"bad signal left {n_undecided} of {n_trials} trials without a decision.",
            "Check the electrodes. If only a few have failed, see --tolerate-bad.",
        )
    rows = zip(scores["classes"], scores.get("confusion", ()), strict=False)
    if len(cued := [name for name, row in rows if any(row)]) == 1:
        return (
            f"trials of {cued[0]} alone cannot tell a decoder from a guess.",
            "Evaluate on trials of two classes or more.",
        )
    return None


def _fit_for(scores: Mapping[str, Any]) -> FitFor:
    if not (scores["above_chance"] and gives_commands(scores)) or scores.get("confounds"):
        return "nothing yet"
    if not _lacking_for_a_game(scores["commands"]):
        return "a game"
    return "nothing yet" if _lacking_for_practice(scores["commands"]) else "practice"


def _lacking_for_a_game(found: Mapping[str, Any]) -> list[str]:
    lacking, false = [], found["false_per_minute"]
    if (found["hit_rate"] or 0) < _GAME_HITS:
        lacking.append(f"{_GAME_HITS:.0%} hits")
    if (found["wrong_rate"] or 0) > _GAME_WRONG:
        lacking.append(f"at most {_GAME_WRONG:.0%} wrong commands")
    if (false or 0) > _GAME_FALSE_PER_MINUTE:
        lacking.append(f"at most {_GAME_FALSE_PER_MINUTE:g} false commands a minute")
    elif false is None or found["false_per_minute_upper"] > _GAME_UPPER_PER_MINUTE:
        lacking.append("more idle time to count false commands in")
    return lacking


def _lacking_for_practice(found: Mapping[str, Any]) -> list[str]:
    lacking, hits, false = [], found["hit_rate"] or 0, found["false_per_minute"] or 0
    if hits < _PRACTICE_HITS:
        lacking.append(f"{_PRACTICE_HITS:.0%} hits")
    elif hits < 2 * max(found["wrong_rate"] or 0, false * _TRIAL_MINUTES):
        lacking.append("twice the hits that its wrong or false commands would get by luck")
    if false > _PRACTICE_FALSE_PER_MINUTE:
        lacking.append(f"at most {_PRACTICE_FALSE_PER_MINUTE:g} false commands a minute")
    return lacking


def _advice(scores: Mapping[str, Any], fit_for: FitFor) -> list[str]:
    found = scores["commands"]
    if fit_for == "a game":
        advice = ["Try it live. Scores on another day are usually somewhat lower."]
    else:
        advice = [
            f"A game needs {' and '.join(_lacking_for_a_game(found))}."
            if fit_for == "practice"
            else f"Practice needs {' and '.join(_lacking_for_practice(found))}.",
            "More trials may help: add a sitting with feedback, or record more and calibrate on "
            "all together.",
        ]
        if (found["false_per_minute"] or 0) > _GAME_FALSE_PER_MINUTE:
            advice.append("A lower --false-per-minute makes it quieter.")
        elif (found["hit_rate"] or 0) < _GAME_HITS and scores.get("false_per_minute_budget"):
            advice.append("A higher --false-per-minute gives more hits.")
    if "cv_kappa" in scores and scores["false_per_minute_budget"] is None:
        advice.append(
            "It cannot tell doing nothing from imagery, and keeps to no budget of false commands: "
            "record with longer pauses or a rest class."
        )
    elif found["rest_s"] < _LITTLE_IDLE_S:
        advice.append("To be surer of the false commands, record some rest for 'evaluate --idle'.")
    if pair := scores.get("best_pair"):
        advice.append(
            f"The best pair is {' and '.join(pair['classes'])}, with kappa {pair['kappa']:.2f}: "
            f"{describe_commands(pair['commands'])} Being picked as the best, it flatters a little."
        )
    return advice


def advice_without(dropped: list[str], scores: dict[str, Any]) -> str:
    """The usual advice, led by a note on --drop-channels if that may explain a poor score."""
    advice: str = scores["advice"]
    faulty_model = scores["confounds"] or not scores["gives_commands"]
    if not dropped or scores["fit_for"] == "a game" or faulty_model:
        return advice
    names = ", ".join(dropped)
    return (
        f"Dropping {names} may be what lowers this score: a channel that is filled in from the "
        "others is only an estimate. Try without --drop-channels, or calibrate again with "
        f"--channels that leave out {names}. {advice}"
    )
