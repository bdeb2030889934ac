"""The report as one HTML page. Arguments named `html` are trusted, and text is escaped."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path, PurePath
from typing import Any, TypeAlias

import numpy as np

from online_bci.calibration.history import sittings_of, trend_of
from online_bci.calibration.provenance import as_toml
from online_bci.calibration.verdict import (
    NOT_COMPARABLE,
    command_facts,
    comparison_cells,
    gives_commands,
    in_present_words,
)
from online_bci.decoders.fbcsp import Component, components
from online_bci.decoders.registry import ESTIMATOR
from online_bci.engine.model import Model
from online_bci.errors import printable
from online_bci.files import atomic_write
from online_bci.recordings.recording import Recording
from online_bci.report import figures
from online_bci.report.signals import Signals, scalp_positions

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"

_MOST_CONTRASTS = 12  # pair-wise decoding of many classes has hundreds
_FEWEST_PLACES = 3
_STRONGEST_CHANNELS = 4

Scores: TypeAlias = Mapping[str, Any]


def write_report(path: Path, model: Model, recordings: Sequence[Recording], scores: Scores) -> None:
    """Write the page. `scores` are `model.scores`, or what `evaluate` gave for `recordings`.

    With no `recordings`, it names no file and shows nothing of their signal.
    """
    calibration = "cv_kappa" in scores
    scores = in_present_words(scores) if calibration else scores
    title = "Calibration report" if calibration else "Evaluation report"
    names = ", ".join(PurePath(recording.name).name for recording in recordings)
    opening = f"{names}: the" if names else "The"
    method = (
        f"cross-validated in {scores['n_folds']} folds"
        if calibration
        else "scored by running the live engine over the signal"
    )
    with figures.drawing():
        page = _document(
            title,
            _tag("h1", title),
            _tag("p", f"{opening} {model.decoder} decoder, {method}.", "caption"),
            *_notices(scores),
            *(
                _on_trials(model, recordings, scores)
                if "kappa" in scores
                else [_commands(model, scores)]
            ),
            *_sittings(model),
            _model(model),
            _settings(scores),
        )
    with atomic_write(path) as file:
        file.write(page.encode("utf-8"))


def _on_trials(model: Model, recordings: Sequence[Recording], scores: Scores) -> list[str]:
    return [
        _tiles(scores),
        _commands(model, scores),
        *_other_models(scores),
        _section(
            "Kappa over time",
            "How well the 2 s of signal up to each moment tell the classes apart: 0 is "
            "guessing and 1 is always right. Guessing stays in the grey area 99 times in 100. "
            "The curve should rise after the cue, and not before it.",
            figures.kappa_over_time(scores),
        ),
        _wrap("div", _confusion(scores), _reliability(scores), kind="pair"),
        *_confounds(scores),
        *(_learned_sections(model, Signals(model, recordings)) if recordings else ()),
    ]


def _notices(scores: Scores) -> list[str]:
    def notice(headline: str, text: str, warning: bool = True, under: str = "") -> str:
        kind = "notice warning" if warning else "notice"
        small = _tag("small", under) if under else ""
        return _wrap("p", _tag("strong", headline), _tag("span", text), small, kind=kind)

    notices = []
    if scores["simulated"]:
        notices.append(notice("Simulated signal", "It did not come from a person."))
    if (n_people := scores.get("n_people", 1)) > 1:
        text = "A model is for one person, and these scores hold for none of them alone."
        notices.append(notice(f"{n_people} people are pooled", text))
    if scores.get("fitted_on_these"):
        text = "The model was fitted on these trials. Evaluate it on another recording."
        notices.append(notice("These scores flatter the model", text))
    if "advice" in scores:
        unfit = scores.get("fit_for") == "nothing yet" or bool(scores.get("warnings"))
        under = scores.get("statistics", "")
        notices.append(notice(scores["verdict"], scores["advice"], unfit, under))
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
    html = (_wrap("div", _tag("span", a), _tag("b", b), _tag("small", c)) for a, b, c in tiles)
    return _wrap("div", *html, kind="tiles")


def _confusion(scores: Scores) -> str:
    caption = (
        "Each row counts the trials of one cue by what was decoded 2.5 s after it. "
        "A good model fills the diagonal."
    )
    if scores["n_undecided"]:
        caption += f" Not in the table: {scores['n_undecided']} with bad signal, counted as wrong."
    rows = [
        (name, [_shaded(count, count / max(sum(row), 1)) for count in row])
        for name, row in zip(scores["classes"], scores["confusion"], strict=True)
    ]
    return _section(
        "Confusion matrix", caption, _table("cued ↓ decoded →", scores["classes"], rows)
    )


def _reliability(scores: Scores) -> str:
    if not scores["reliability"]:
        return _section("Reliability", "No window had signal good enough for a decision.")
    excess = scores["overconfidence"]
    return _section(
        "Reliability",
        "On the dashed line, a probability of 70% is right 70% of the time. Larger dots hold more "
        f"windows. On average, the top probability is {100 * abs(excess):.1f} points "
        f"{'over' if excess > 0 else 'under'} the accuracy.",
        figures.reliability(scores["reliability"]),
    )


def _commands(model: Model, scores: Scores) -> str:
    if not gives_commands(scores):
        caption = "None: a model that is not above chance gives no commands."
        facts = {name: line for name, line in command_facts(scores).items() if name != "Commands"}
        return _section("Commands", caption, _facts(facts))
    caption = "What a program that listens gets, once evidence has built up past the threshold."
    parts = [_facts(command_facts(scores))]
    if model.scores.get("false_per_minute_budget"):
        caption += (
            " The curve is the calibration's, on held-out trials: a larger budget gives more "
            "hits, and more false commands. Its rates hold only for idle time like that of "
            "the calibration."
        )
        evaluated = None if "cv_kappa" in scores else scores["commands"]
        parts.append(figures.command_curve(model.scores, evaluated))
    return _section("Commands", caption, *parts)


def _confounds(scores: Scores) -> list[str]:
    if "confounds" not in scores or not scores["above_chance"]:
        return []
    clear = (
        "Calibration found no sign that the decoder leans on the eyes or on muscle. "
        "That is no proof that it reads the brain alone."
    )
    return [_section("Is it the brain?", " ".join(scores["confounds"]) or clear)]


def _other_models(scores: Scores) -> list[str]:
    if not (others := scores.get("against")):
        return []
    rows = [
        (each["model_id"], [_tag("td", cell, "shade0") for cell in comparison_cells(each).values()])
        for each in (scores, *others)
    ]
    caption = " ".join(each["verdict"] for each in others)
    return [_section("Other models", caption, _table("model", [*comparison_cells(scores)], rows))]


def _sittings(model: Model) -> list[str]:
    rows = [row for row in sittings_of(model) if row["accuracy"] is not None]
    if len(rows) < 2:
        return []
    caption = (
        f"{trend_of(model)} Bars are 95% intervals. An open dot is a cross-validated calibration; "
        "the others count trials as they were decoded before they were learned from."
    )
    return [_section("Sittings", caption, figures.sittings(rows))]


def _model(model: Model) -> str:
    options = "".join(f", {name} {value}" for name, value in model.settings.items())
    lines = {
        "Model": model.id,
        "Person": model.person or "not named",
        "Date": model.date or "unknown",
        "Decoder": model.decoder + options,
        "Classes": ", ".join(model.classes),
        f"EEG at {model.rate_hz:g} Hz": ", ".join(model.eeg),
        "EOG": ", ".join(model.eog) or "none",
        "Calibrated on": ", ".join(source["name"] for source in model.sources) or "not named",
    }
    return _section(
        "The model", f"{NOT_COMPARABLE} 'online-bci inspect' prints more.", _facts(lines)
    )


def _settings(scores: Scores) -> str:
    if not scores.get("version"):
        return ""
    used = {"online-bci": scores["version"], **scores.get("libraries", {})}
    caption = (
        f"Made with {', '.join(f'{name} {version}' for name, version in used.items())}. To repeat "
        "it, save these lines as FILE.toml, and give --settings FILE.toml with the same recordings."
    )
    if scores["decoder"] == ESTIMATOR:
        caption += " Name your estimator with --decoder too, since a file may not run code."
    lines = (escape(printable(line)) for line in as_toml(scores).splitlines())
    return _section("Settings", caption, _wrap("pre", "\n".join(lines)))


# The report's sections on the signal, and on what the decoder found in it.


def _learned_sections(model: Model, signals: Signals) -> list[str]:
    if model.decoder in ("fbcsp", "csp"):
        found = components(model.parameters, model.layout)
        bands = _bands(model, found)
        whose = "The patterns of the CSP features that the decoder uses."
    else:
        found = signals.csp_components()
        caption = f"What the {model.decoder} decoder chose, in its own terms."
        bands = _section("Bands and features", caption, _facts(model.describe()))
        whose = (
            f"For display only: these are not part of the {model.decoder} model, but were fitted "
            f"on this report's recordings, at {_band_name(signals.band_hz)} Hz."
        )
    return [bands, _patterns(model, found, whose), _power(signals), _eyes(model, signals)]


def _band_name(band_hz: Sequence[float]) -> str:
    return f"{band_hz[0]:g}–{band_hz[1]:g}"


def _bands(model: Model, found: Sequence[Component]) -> str:
    bands = [_band_name(band_hz) for band_hz in model.parameters["bands_hz"].tolist()]
    counts = Counter((each.contrast, _band_name(each.band_hz)) for each in found)
    most = max(counts.values())
    rows = [
        (name, [_shaded(counts[name, band] or "", counts[name, band] / most) for band in bands])
        for name in dict.fromkeys(each.contrast for each in found)
    ]
    return _section(
        "Bands chosen",
        "How many features the decoder takes from each band. Imagined movement usually shows in "
        "mu (8–12 Hz) and beta (16–28 Hz). A model that rests on the lowest or the highest bands "
        "alone may be reading the eyes or the muscles.",
        _table("Hz", bands, rows),
    )


def _patterns(model: Model, found: Sequence[Component], whose: str) -> str:
    if not found:
        return _section("CSP patterns", "Too few trials have good signal to fit patterns on.")
    places = scalp_positions(model.eeg)
    mapped = len(places) >= max(_FEWEST_PLACES, len(model.eeg) / 2)
    columns = [model.eeg.index(name) for name in places]
    contrasts = list(dict.fromkeys(each.contrast for each in found))
    html = []
    for contrast in contrasts[:_MOST_CONTRASTS]:
        items = []
        for each in (each for each in found if each.contrast == contrast):
            order = np.argsort(-np.abs(each.pattern))
            pattern = each.pattern / each.pattern[order[0]]  # its sign and size mean nothing
            band = f"{_band_name(each.band_hz)} Hz"
            strongest = ", ".join(
                f"{model.eeg[i]} ({pattern[i]:+.2f})" for i in order[:_STRONGEST_CHANNELS]
            )
            if mapped:
                xy = np.array(list(places.values()))
                picture = figures.scalp_map(pattern[columns], xy, f"Strongest at {strongest}")
                items.append(_wrap("figure", picture, _tag("figcaption", band)))
            else:
                items.append(_tag("dt", band) + _tag("dd", strongest))
        html += [
            _tag("h3", contrast),
            _wrap("div", *items, kind="maps") if mapped else _wrap("dl", *items),
        ]
    if mapped:
        reading = (
            "Each head is seen from above, nose up; darker colour shows where the rhythm comes "
            "from. Expect the hands on the opposite side (C3, C4) and the feet in the middle (Cz)."
        )
        if unplaced := [name for name in model.eeg if name not in places]:
            reading += f" Left off the maps, for want of a position: {', '.join(unplaced)}."
    else:
        reading = (
            "Too few channels have known positions for scalp maps, so each pattern's strongest "
            "channels are listed. Channels with 10-20 names, such as C3, get maps."
        )
    if len(contrasts) > _MOST_CONTRASTS:
        reading += f" The first {_MOST_CONTRASTS} of {len(contrasts)} contrasts are shown."
    return _section("CSP patterns", f"{whose} {reading}", *html)


def _power(signals: Signals) -> str:
    title, maps = "ERD/ERS maps", signals.power_maps()
    if maps is None:
        return _section(title, "No trial has good signal from 2 s before its cue to its end.")
    return _section(
        title,
        "How power changes from the 2 s before the cue. Blue is a drop (ERD) and red a rise (ERS). "
        "Imagining a hand should bring a blue band near 10 Hz, and often near 20 Hz, on the other "
        "side of the head. Rows that look alike are classes that are hard to tell apart.",
        figures.power_maps(maps),
    )


def _eyes(model: Model, signals: Signals) -> str:
    title, example = "EOG before and after", signals.eye_example()
    if not model.eog:
        return _section(title, "EOG regression is off: this model uses no EOG channel.")
    if example is None:
        return _section(title, "No stretch of good signal is long enough to show.")
    weights = "fixed weights" if model.eog_mode == "fixed" else "weights refitted on each window"
    return _section(
        title,
        f"A stretch with much eye movement, on the channel that regression with {weights} changes "
        f"most: {example.eeg_name} goes from {example.before.std():.1f} to "
        f"{example.after.std():.1f} µV RMS. The eyes' swings should go, and the fast rhythms stay.",
        figures.eye_example(example),
    )


# Building HTML safely.


def _tag(name: str, text: object, kind: str = "") -> str:
    return _wrap(name, escape(printable(str(text))), kind=kind)


def _wrap(name: str, *html: str, kind: str = "") -> str:
    attribute = f' class="{kind}"' if kind else ""
    return f"<{name}{attribute}>{''.join(html)}</{name}>"


def _section(title: str, caption: str, *html: str) -> str:
    return _wrap("section", _tag("h2", title), _tag("p", caption, "caption"), *html) + "\n"


def _facts(lines: Mapping[str, object]) -> str:
    return _wrap("dl", *(_tag("dt", name) + _tag("dd", value) for name, value in lines.items()))


def _table(corner: str, columns: Sequence[str], rows: Iterable[tuple[str, Iterable[str]]]) -> str:
    """Each of `rows` is a heading and the HTML of its cells."""
    head = _wrap("tr", _tag("th", corner, "corner"), *(_tag("th", name) for name in columns))
    body = (_wrap("tr", _tag("th", name), *html) for name, html in rows)
    return _wrap("div", _wrap("table", _wrap("thead", head), _wrap("tbody", *body)), kind="scroll")


def _shaded(text: object, share: float) -> str:
    """A table cell, darker as `share` goes from 0 to 1."""
    return _tag("td", text, f"shade{round(5 * share)}")


def _document(title: str, *html: str) -> str:
    style = files(__package__).joinpath("style.css").read_text(encoding="utf-8")
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"{_tag('title', title)}\n{_wrap('style', style)}</head>\n"
        f"{_wrap('body', _wrap('main', *html))}</html>\n"
    )
