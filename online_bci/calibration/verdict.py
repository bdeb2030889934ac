"""A result in plain words: what the model is fit for, what to do next, and the figures behind it.

It says only what the scores saw. Pauses between trials are not rest, and a sitting is not another
day, so no figure here is worded as a bound on what use will bring.
"""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, TypeAlias

from online_bci.controllers.notices import warning_in_words
from online_bci.decoders.estimator import TOO_SLOW
from online_bci.decoders.registry import DEFAULT_DECODER
from online_bci.errors import shell_word
from online_bci.frame import NOT_ABOVE_CHANCE

FitFor: TypeAlias = Literal["a game", "practice", "nothing yet"]
Scores: TypeAlias = Mapping[str, Any]

NOT_COMPARABLE = (
    "Scores that different models store cannot be compared, as each has its own trials; "
    "'online-bci evaluate --against' compares models."
)
LARGE_HELD_BACK_SHARE = 0.1

_GAME_HITS_PERCENT, _GAME_WRONG_PERCENT, _GAME_FALSE_PER_MINUTE = 60, 10, 2.5
_GAME_UPPER_PER_MINUTE = 4.0  # on the count's 95% limit, so that little idle time cannot pass
_PRACTICE_HITS_PERCENT, _PRACTICE_FALSE_PER_MINUTE = 25, 6.0
_TRIAL_MINUTES = 4 / 60
_FEW_TRIALS = 50  # per class
_FEWEST_FILES = 3  # of a class that has files of its own
_PROMISING_KAPPA = 0.3  # that is not above chance only for want of trials
_LITTLE_IDLE_S = 180.0
_LEAST_TRUE_REST_S = 15.0
_MUCH_HELD_AT_REST = 0.03
_LEAST_SUCCESS, _USUAL_SUCCESS = 0.5, 0.9  # of a choice: to be named at all, and with no caveat

_RECALIBRATE = "'online-bci recalibrate'"
_TOO_FEW = "which is too few"  # of the hits, so it needs no "but"
_OTHER_DAYS = (
    "A model holds for the sitting that made it, and is often silent on another day: "
    f"run {_RECALIBRATE} on each day of use."
)


class _Lack(NamedTuple):
    plainly: str  # what is wrong, for the verdict
    needed: str  # the limit that it misses, for the statistics


_LITTLE_IDLE = _Lack(
    "there was too little idle time to see whether it keeps quiet",
    "more idle time to count false commands in",
)


def verdict_on(scores: Scores) -> dict[str, Any]:
    """`fit_for`, `verdict`, `advice` and `statistics`, for a calibration or an evaluation.

    It also withdraws `yes_or_no` from a model that is not to be relied on.
    """
    fit_for, sound = _fit_for(scores), _is_sound(scores)
    if sound:
        verdict, advice = _on_commands(scores, fit_for), _advice(scores, fit_for)
    else:
        cause, remedy = _doubt(scores)
        verdict, advice = f"Fit for nothing yet: {cause}.", [remedy]
    few = scores["n_trials"] < _FEW_TRIALS * len(scores["classes"])
    if few and _is_calibration(scores) and scores["decoder"] == DEFAULT_DECODER:
        advice.append(f"With only {scores['n_trials']} trials, --decoder auto usually does better.")
    if sound and (pair := scores.get("best_pair")):
        advice.append(
            f"The best pair is {' and '.join(pair['classes'])}, with kappa {pair['kappa']:.2f}: "
            f"{_on_trials(pair['commands'])}. Being picked as the best, it flatters a little. "
            f"To fit it alone, calibrate with --classes {shell_word(','.join(pair['classes']))}."
        )
    return {
        "fit_for": fit_for,
        "verdict": verdict,
        "advice": _paragraph([*_obstacles(scores), *advice]),
        "statistics": _statistics(scores, fit_for) if sound else "",
        "yes_or_no": scores.get("yes_or_no") if sound else None,
    }


def verdict_on_rest(scores: Scores) -> dict[str, str]:
    """`verdict` and `advice`, for recordings in which the person does nothing."""
    found, advice = scores["commands"], _obstacles(scores)
    verdict = (
        f"Doing nothing gave {found['false_per_minute']:.1f} false commands a minute over "
        f"{_duration(found['rest_s'])}"
    )
    if not gives_commands(scores):
        verdict = "This model is not above chance and gives no commands, so rest shows nothing"
    elif _much_held_back(scores):
        verdict += f", but commands were held back for {scores['held_back_share']:.0%} of that time"
    elif found["false_per_minute"] > _GAME_FALSE_PER_MINUTE or (
        found["held_share"] > _MUCH_HELD_AT_REST
    ):
        verdict += f", and held one for {found['held_share']:.0%} of that time"
        advice.append(f"To make it quieter, teach it this person's rest with {_RECALIBRATE}.")
    return {"verdict": f"{verdict}.", "advice": _paragraph([*advice, _OTHER_DAYS])}


def in_present_words(scores: Scores) -> dict[str, Any]:
    """A model's stored scores. The verdict of an earlier release promised more, so it is redone."""
    if "statistics" in scores or "true_rest_s" in scores:
        return dict(scores)
    return {**scores, **verdict_on(scores)}


def gives_commands(scores: Scores) -> bool:
    """Whether the model gives commands. A calibration has no such key: above chance decides."""
    return bool(scores["gives_commands" if "gives_commands" in scores else "above_chance"])


def rest_is_tested(scores: Scores) -> bool:
    return bool((scores.get("true_rest_s") or 0) >= _LEAST_TRUE_REST_S)


def command_facts(scores: Scores) -> dict[str, str]:
    """The commands' figures, as headings and lines for a terminal or the report."""
    if not gives_commands(scores):
        none = {"Commands": "none, as the model is not above chance (see --force-commands)"}
        return none | _signal_facts(scores)
    found, facts = scores["commands"], {}
    if found["hit_rate"] is not None:
        facts["Hits"] = f"{found['hit_rate']:.0%} of movement trials"
        if found["delay_s"] is not None:
            facts["Hits"] += f", {found['delay_s']:.1f} s after the cue (median)"
        facts["Wrong commands"] = f"in {found['wrong_rate']:.0%} of movement trials"
    if found["false_per_minute"] is None:
        facts["False commands"] = "unknown: there is no rest, pause or baseline to test on"
        return facts | _signal_facts(scores)
    idle = "idle time" if rest_is_tested(scores) else "pauses and rest trials"
    if found["hit_rate"] is None and "kappa" not in scores:
        idle = "true rest"
    time = _duration(found["rest_s"])
    facts["False commands"] = f"{found['false_per_minute']:.1f} a minute in {time} of {idle}"
    if found["false_rate"] is not None:
        facts["False commands"] += f"; in {found['false_rate']:.0%} of rest trials"
    if "held_share" in found:
        facts["Command held"] = f"for {found['held_share']:.1%} of that time"
    if "kappa" in scores:
        facts["True rest"] = _on_true_rest(scores)
    return facts | _signal_facts(scores)


def comparison_cells(scores: Scores) -> dict[str, str]:
    """A model's row in a table of several, by the columns' headings."""
    hits, false = (scores["commands"][key] for key in ("hit_rate", "false_per_minute"))
    return {
        "accuracy": f"{scores['accuracy']:.0%}",
        "kappa": f"{scores['kappa']:.2f}",
        "hits": "" if hits is None else f"{hits:.0%}",
        "false a minute": "" if false is None else f"{false:.1f}",
        "held back": f"{scores['held_back_share']:.0%}",
    }


def _on_true_rest(scores: Scores) -> str:
    if not rest_is_tested(scores):
        return "untested; it often gives many more false commands than pauses do"
    text = f"{_duration(scores['true_rest_s'])} of that time"
    if found := scores.get("commands_at_rest"):
        text += (
            f", with {found['false_per_minute']:.1f} false commands a minute and one held for "
            f"{found['held_share']:.1%}"
        )
    return text


def _signal_facts(scores: Scores) -> dict[str, str]:
    """What only an evaluation knows."""
    facts = {}
    if "held_back_share" in scores:
        facts["Held back"] = f"in {scores['held_back_share']:.1%} of frames"
        if reasons := scores["held_back_reasons"]:
            facts["Held back"] += ": " + ", ".join(f"{s:.1%} {why}" for why, s in reasons.items())
    if faulty := scores.get("faulty"):
        facts["Faulty channels"] = ", ".join(f"{name} ({s:.0%})" for name, s in faulty.items())
    if scores.get("warnings"):
        facts["Warnings"] = ", ".join(scores["warnings"])
    return facts


def _duration(seconds: float) -> str:
    return f"{seconds / 60:.1f} min" if seconds >= 120 else f"{seconds:.0f} s"


# What a model is fit for. Figures are judged as they are printed, so that none seems to pass.


def _is_calibration(scores: Scores) -> bool:
    return "cv_kappa" in scores


def _in_too_few_files(scores: Scores) -> list[str]:
    """The classes whose files may differ from the others in more than the imagery."""
    files = scores.get("files_of_lone_classes") or {}
    return [name for name, count in files.items() if count < _FEWEST_FILES]


def _is_sound(scores: Scores) -> bool:
    doubted = any(map(scores.get, ("confounds", "mirrored", "too_slow"))) or _in_too_few_files(
        scores
    )
    return bool(scores["above_chance"] and gives_commands(scores) and not doubted)


def _fit_for(scores: Scores) -> FitFor:
    if not _is_sound(scores):
        return "nothing yet"
    if not _lacking_for_a_game(scores["commands"]):
        return "a game"
    return "nothing yet" if _lacking_for_practice(scores["commands"]) else "practice"


def _printed(found: Scores) -> tuple[int, int, float]:
    """Hits and wrong commands in percent, and false commands a minute."""
    hits, wrong = (round(100 * (found[key] or 0)) for key in ("hit_rate", "wrong_rate"))
    return hits, wrong, round(found["false_per_minute"] or 0, 1)


def _too_many_false(limit: float) -> _Lack:
    return _Lack(
        "commands come too often when none is meant", f"{limit:g} false commands a minute or fewer"
    )


def _lacking_for_a_game(found: Scores) -> list[_Lack]:
    (hits, wrong, false), lacking = _printed(found), []
    if hits < _GAME_HITS_PERCENT:
        lacking.append(_Lack(f"{_TOO_FEW} for a game", f"{_GAME_HITS_PERCENT}% hits"))
    if wrong > _GAME_WRONG_PERCENT:
        needed = f"{_GAME_WRONG_PERCENT}% wrong commands or fewer"
        lacking.append(_Lack(f"{wrong}% gave a wrong one", needed))
    upper = found.get("false_per_minute_upper")  # a format-1 model has none
    if false > _GAME_FALSE_PER_MINUTE:
        lacking.append(_too_many_false(_GAME_FALSE_PER_MINUTE))
    elif upper is None or upper > _GAME_UPPER_PER_MINUTE:
        lacking.append(_LITTLE_IDLE)
    return lacking


def _lacking_for_practice(found: Scores) -> list[_Lack]:
    (hits, wrong, false), lacking = _printed(found), []
    twice = "twice the hits that its wrong or false commands would get by luck"
    if hits < _PRACTICE_HITS_PERCENT:
        lacking.append(_Lack(f"{_TOO_FEW} to practise with", f"{_PRACTICE_HITS_PERCENT}% hits"))
    elif hits < 2 * wrong:
        lacking.append(_Lack(f"{wrong}% gave a wrong one", twice))
    elif hits < 200 * false * _TRIAL_MINUTES and false <= _PRACTICE_FALSE_PER_MINUTE:
        lacking.append(_Lack("commands come nearly as often when none is meant", twice))
    if false > _PRACTICE_FALSE_PER_MINUTE:
        lacking.append(_too_many_false(_PRACTICE_FALSE_PER_MINUTE))
    return lacking


def _lacking(scores: Scores, fit_for: FitFor) -> list[_Lack]:
    """What keeps a sound model from the next level."""
    check = _lacking_for_practice if fit_for == "nothing yet" else _lacking_for_a_game
    return check(scores["commands"])


# The words.


def _paragraph(sentences: list[str]) -> str:
    """The command that recalibrates is spelled out only where it first comes."""
    before, command, after = " ".join(sentences).partition(_RECALIBRATE)
    after = after.replace(f"run {command}", "recalibrate")
    return before + command + after.replace(f"with {command}", "by recalibrating")


def _on_commands(scores: Scores, fit_for: FitFor) -> str:
    faults = [lack.plainly for lack in _lacking(scores, fit_for)[:1]]
    if _much_held_back(scores):
        faults.append(f"commands were held back for {scores['held_back_share']:.0%} of the time")
    if not rest_is_tested(scores):
        faults.append("rest is untested")
    use: str = fit_for
    if fit_for == "nothing yet" and (time := _yes_or_no(scores)):
        use = f"choosing ({time}), and not yet for commands"
    hits = _printed(scores["commands"])[0]
    but = ", and ".join(faults)
    if faults:
        but = f", {but}" if but.startswith(_TOO_FEW) else f", but {but}"
    return f"Fit for {use}: {hits}% of tries gave the right command{but}."


def _yes_or_no(scores: Scores) -> str | None:
    found = scores.get("yes_or_no")
    if not found or found["success"] < _LEAST_SUCCESS:
        return None
    step_s = 5 if found["seconds"] < 60 else 10
    time = f"about {step_s * max(round(found['seconds'] / step_s), 1)} s for yes or no"
    if found["success"] < _USUAL_SUCCESS:
        time += f", in {found['success'] * 10:.0f} tries of 10"
    return time


def _doubt(scores: Scores) -> tuple[str, str]:
    """Why the commands' figures do not count, and what to do about it."""
    confounds = scores.get("confounds") or ()
    if scores["above_chance"] and (lone := _in_too_few_files(scores)):
        remedy = (
            f"Record at least {_FEWEST_FILES} files each of {' and '.join(lone)}, taking the "
            "classes in turn, and give them all. Or try the model on a recording with mixed cues."
        )
        cause = "these scores may come from drift between the files, and not from imagery"
        return cause, " ".join([remedy, *confounds])
    if confounds:
        cause = "these scores may not come from the brain, so do not rely on this model"
        return cause, " ".join(["Do not rely on this model.", *confounds])
    if scores.get("mirrored"):
        return (
            "left and right seem to be exchanged, so do not rely on this cap",
            f"{scores['mirrored']} Until then it may give the opposite command.",
        )
    if scores["above_chance"] and scores.get("too_slow"):
        remedy = "Make it quicker, or calibrate on a quicker computer. Its scores on files hold."
        return TOO_SLOW, remedy
    if scores["above_chance"]:
        return (
            "its calibration was not above chance, so it gives no commands",
            "It is above chance here, so calibrate again with these recordings added.",
        )
    n_undecided, n_trials = scores.get("n_undecided", 0), scores["n_trials"]
    start = "this result is not above chance, as"
    if n_undecided > n_trials / 2:
        return (
            f"{start} bad signal left {n_undecided} of {n_trials} trials without a decision",
            "Check the electrodes. If only a few have failed, see --tolerate-bad.",
        )
    rows = zip(scores["classes"], scores.get("confusion", ()), strict=False)
    if len(cued := [name for name, row in rows if any(row)]) == 1:
        return (
            f"{start} trials of {cued[0]} alone cannot tell a decoder from a guess",
            "Evaluate on trials of two classes or more.",
        )
    cause = f"{start} guessing could score as well"
    remedy = (
        "Check the electrodes over the motor cortex, imagine the feel of the movement rather "
        "than the sight of it, and record more trials."
    )
    if scores["kappa"] >= _PROMISING_KAPPA:
        cause, remedy = f"{cause} on only {n_trials} trials", "Record more trials."
    hits = _printed(scores["commands"])[0]
    if gives_commands(scores) and hits >= _PRACTICE_HITS_PERCENT:
        cause += f", so its {hits}% hits may be luck"
    if _is_calibration(scores):
        return cause, f"{remedy} Until then the model will give no commands."
    return cause, f"If the model is from another sitting, run {_RECALIBRATE}. {remedy}"


def _much_held_back(scores: Scores) -> bool:
    return bool(scores.get("held_back_share", 0) >= LARGE_HELD_BACK_SHARE)


def _obstacles(scores: Scores) -> list[str]:
    """What an evaluation found that must be seen to before any other step."""
    found = []
    if scores.get("fitted_on_these"):
        found.append("Evaluate on another recording: the model has learned from this one.")
    told = [NOT_ABOVE_CHANCE, "mirrored", *scores.get("confound_kinds", ())]  # by `_doubt`
    for word in scores.get("warnings", ()):
        if word not in told:
            sentence = warning_in_words(word, list(scores.get("faulty", ())))
            found.append(f"{sentence[0].upper()}{sentence[1:]}.")
    if _much_held_back(scores):
        share, why = scores["held_back_share"], scores["held_back_detail"]
        found.append(f"Commands were held back in {share:.0%} of the frames: {why}.")
        if _RECALIBRATE not in why:  # a remedy at the cap, which moves its electrodes
            found.append(f"Then run {_RECALIBRATE}.")
    return found


def _advice(scores: Scores, fit_for: FitFor) -> list[str]:
    """For a sound model. What can be tried now comes first, and then the next step."""
    (hits, _, false), advice, time = _printed(scores["commands"]), [], _yes_or_no(scores)
    if fit_for == "nothing yet" and time:
        advice.append("Try 'online-bci choose yes no', which needs no reliable commands.")
    elif time:
        advice.append(f"With 'online-bci choose', these trials suggest {time}.")
    elif fit_for != "a game" and "yes_or_no" in scores:  # the estimate is rough for weak models
        advice.append(
            "With 'online-bci choose', a choice may be slow or never come, but it is worth a try."
        )
    if _lacking(scores, fit_for) not in ([], [_LITTLE_IDLE]):
        advice.append(
            "For better commands, add a sitting with feedback, or record more and calibrate on "
            "all together."
        )
        if false > _GAME_FALSE_PER_MINUTE:
            advice.append("A lower --false-per-minute makes it quieter.")
        elif hits < _GAME_HITS_PERCENT and scores.get("false_per_minute_budget"):
            advice.append("A higher --false-per-minute gives more hits.")
    if not rest_is_tested(scores):
        advice.append(
            f"Add a minute of rest with {_RECALIBRATE}: while rest is untested, doing nothing "
            "may give many commands."
        )
    elif scores["commands"]["rest_s"] < _LITTLE_IDLE_S or _LITTLE_IDLE in _lacking(scores, fit_for):
        advice.append("To be surer of the false commands, record some rest for 'evaluate --idle'.")
    if fit_for == "a game" and rest_is_tested(scores) and not scores.get("fitted_on_these"):
        advice.insert(0, "Try it live.")
    if _is_calibration(scores) and scores.get("false_per_minute_budget", True) is None:
        advice.append(
            "This model cannot tell doing nothing from imagery, and keeps to no budget of false "
            "commands: record with longer pauses or a rest class."
        )
    advice.append(_OTHER_DAYS)
    return advice


def _on_trials(found: Scores) -> str:
    hits, wrong, _ = _printed(found)
    return f"{hits}% hits, {wrong}% wrong commands"


def _statistics(scores: Scores, fit_for: FitFor) -> str:
    found = scores["commands"]
    text = f"{_on_trials(found)} in {scores['n_trials']} trials."
    if rest_is_tested(scores) and found["false_per_minute"] is not None:
        text += (
            f" It gave {found['false_per_minute']:.1f} false commands a minute in "
            f"{_duration(found['rest_s'])} of idle time, of which "
            f"{_duration(scores['true_rest_s'])} was true rest; use may give several times as many."
        )
    if lacking := _lacking(scores, fit_for):
        level = "Practice" if fit_for == "nothing yet" else "A game"
        text += f" {level} needs {' and '.join(lack.needed for lack in lacking)}."
    return text


def advice_without(dropped: list[str], scores: Scores) -> str:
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
