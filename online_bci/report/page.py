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
from online_bci.scoring.verdict import command_facts, gives_commands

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
            *(
                _on_trials(model, recordings, scores)
                if "kappa" in scores
                else [_commands(model, scores)]
            ),
            _model(model),
        )
    with atomic_write(path) as file:
        file.write(page.encode("utf-8"))


def _on_trials(model: Model, recordings: Sequence[Recording], scores: Scores) -> list[str]:
    return [
        _tiles(scores),
        _commands(model, scores),
        section(
            "Kappa over time",
            "How well the 2 s of signal up to each moment tell the classes apart: 0 is "
            "guessing and 1 is always right. Guessing stays in the grey area 99 times in 100. "
            "The curve should rise after the cue, and not before it.",
            figures.kappa_over_time(scores),
        ),
        wrap("div", _confusion(scores), _reliability(scores), kind="pair"),
        *_confounds(scores),
        *learned_sections(model, Signals(model, recordings)),
    ]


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
    if "advice" in scores:
        unfit = scores.get("fit_for") == "nothing yet" or not scores["above_chance"]
        notices.append(notice(scores["verdict"], scores["advice"], unfit))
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
    if not gives_commands(scores):
        return section("Commands", "None: a model that is not above chance gives no commands.")
    caption = "What a program that listens gets, once evidence has built up past the threshold."
    parts = [facts(command_facts(scores))]
    if model.scores.get("false_per_minute_budget"):
        caption += (
            " The curve is the calibration's, on held-out trials: a larger budget gives more "
            "hits, and more false commands."
        )
        evaluated = None if "cv_kappa" in scores else scores["commands"]
        parts.append(figures.command_curve(model.scores, evaluated))
    return section("Commands", caption, *parts)


def _confounds(scores: Scores) -> list[str]:
    if "confounds" not in scores or not scores["above_chance"]:
        return []
    clear = (
        "Calibration found no sign that the decoder leans on the eyes or on muscle. "
        "That is no proof that it reads the brain alone."
    )
    return [section("Is it the brain?", " ".join(scores["confounds"]) or clear)]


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
