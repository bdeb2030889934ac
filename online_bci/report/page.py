"""The report as a whole, and its sections on the scores."""

from collections.abc import Mapping, Sequence
from pathlib import Path, PurePath
from typing import Any, TypeAlias

from online_bci.engine.model import Model
from online_bci.files import atomic_write
from online_bci.recordings.recording import Recording
from online_bci.report import figures
from online_bci.report.learned import learned_sections
from online_bci.report.markup import document, facts, section, shaded, table, tag, wrap
from online_bci.report.signals import Signals

Scores: TypeAlias = Mapping[str, Any]


def write_report(path: Path, model: Model, recordings: Sequence[Recording], scores: Scores) -> None:
    """Write the page. `scores` are `model.scores`, or what `evaluate` gave for `recordings`."""
    calibration = "cv_kappa" in scores
    title = "Calibration report" if calibration else "Evaluation report"
    names = ", ".join(PurePath(recording.name).name for recording in recordings)
    method = (
        f"cross-validated in {scores['n_folds']} folds"
        if calibration
        else "scored by running the live engine over the signal"
    )
    with figures.drawing():
        page = document(
            title,
            tag("h1", title),
            tag("p", f"{names}: the {model.decoder} decoder, {method}.", "caption"),
            *_notices(scores),
            _tiles(scores),
            section(
                "Kappa over time",
                "How well the 2 s of signal up to each moment tell the classes apart: 0 is "
                "guessing and 1 is always right. Guessing stays in the grey area 99 times in 100. "
                "The curve should rise after the cue, and not before it.",
                figures.kappa_over_time(scores),
            ),
            wrap("div", _confusion(scores), _reliability(scores), kind="pair"),
            _commands(model, scores),
            *learned_sections(model, Signals(model, recordings)),
            _model(model),
        )
    with atomic_write(path) as file:
        file.write(page.encode("utf-8"))


def _notices(scores: Scores) -> list[str]:
    def notice(headline: str, text: str, warning: bool = True) -> str:
        kind = "notice warning" if warning else "notice"
        return wrap("p", tag("strong", headline), tag("span", text), kind=kind)

    notices = []
    if scores["simulated"]:
        notices.append(
            notice("Simulated or replayed signal", "It did not come from a live person.")
        )
    if scores.get("fitted_on_these"):
        text = "The model was fitted on these trials. Evaluate it on another recording."
        notices.append(notice("These scores flatter the model", text))
    if "verdict" in scores:
        notices.append(notice(scores["verdict"], scores["advice"], not scores["above_chance"]))
    elif not scores["above_chance"]:
        text = "Guessing could score as well on these recordings."
        notices.append(notice("This result is not above chance", text))
    return notices


def _tiles(scores: Scores) -> str:
    n_classes = len(scores["classes"])
    tiles = (
        ("Kappa", f"{scores['kappa']:.2f}", f"guessing can reach {scores['chance_kappa']:.2f}"),
        (
            "Accuracy",
            f"{scores['accuracy']:.0%}",
            f"{scores['n_trials']} trials, {n_classes} classes",
        ),
        ("Highest kappa", f"{scores['max_kappa']:.2f}", f"at {scores['max_kappa_at_s']:.1f} s"),
        ("Information", f"{scores['itr_bits_per_trial']:.2f}", "bits a trial"),
    )
    html = (wrap("div", tag("span", a), tag("b", b), tag("small", c)) for a, b, c in tiles)
    return wrap("div", *html, kind="tiles")


def _confusion(scores: Scores) -> str:
    caption = (
        "Each row counts the trials of one cue by what was decoded 2.5 s after it. "
        "A good model fills the diagonal."
    )
    if scores["n_undecided"]:
        caption += f" Not in the table: {scores['n_undecided']} with bad signal, counted as wrong."
    rows = [
        (name, [shaded(count, count / max(sum(row), 1)) for count in row])
        for name, row in zip(scores["classes"], scores["confusion"], strict=True)
    ]
    return section("Confusion matrix", caption, table("cued ↓ decoded →", scores["classes"], rows))


def _reliability(scores: Scores) -> str:
    if not scores["reliability"]:
        return section("Reliability", "No window had signal good enough for a decision.")
    excess = scores["overconfidence"]
    return section(
        "Reliability",
        "On the dashed line, a probability of 70% is right 70% of the time. Larger dots hold more "
        f"windows. On average, the top probability is {100 * abs(excess):.1f} points "
        f"{'over' if excess > 0 else 'under'} the accuracy.",
        figures.reliability(scores["reliability"]),
    )


def _commands(model: Model, scores: Scores) -> str:
    if not scores.get("gives_commands", model.above_chance):
        return section("Commands", "None: a model that is not above chance gives no commands.")
    found = scores["commands"]
    lines = {
        name: form.format(found[key], **found)
        for name, key, form in (
            ("Hits", "hit_rate", "{:.0%} of movement trials"),
            ("Delay", "delay_s", "{:.1f} s after the cue (median)"),
            ("Wrong commands", "wrong_rate", "in {:.0%} of movement trials"),
            ("False commands", "false_per_minute", "{:.1f} a minute, over {rest_s:.0f} s of rest"),
            ("Rest trials with a command", "false_rate", "{:.0%}"),
        )
        if found[key] is not None
    }
    caption = "What a program that listens gets, once evidence has built up past the threshold."
    if model.intent and model.commands.intent:
        caption += " By default, a command is held back while the signal looks like a pause."
    return section("Commands", caption, facts(lines))


def _model(model: Model) -> str:
    options = "".join(f", {name} {value}" for name, value in model.settings.items())
    lines = {
        "Decoder": model.decoder + options,
        "Classes": ", ".join(model.classes),
        f"EEG at {model.rate_hz:g} Hz": ", ".join(model.eeg),
        "EOG": ", ".join(model.eog) or "none",
        "Calibrated on": ", ".join(source["name"] for source in model.sources),
    }
    return section("The model", "'online-bci inspect' prints more.", facts(lines))
