"""Results as tables. A cohort's results are {decoder: {person: figures}}."""

import numpy as np
from scipy import stats

from online_bci.cli.output import print_table

REFERENCE = "pyriemann"
_DETAILS = {
    "max_kappa": ("max kappa", "{:.3f}"),
    "cv_kappa": ("cv kappa", "{:.2f}"),
    "overconfidence": ("overconfidence", "{:+.2f}"),
    "hit_rate": ("hits", "{:.0%}"),
    "wrong_rate": ("wrong", "{:.0%}"),
    "false_rate": ("false", "{:.0%}"),
    "false_per_minute": ("false/min", "{:.1f}"),
    "delay_s": ("delay", "{:.1f} s"),
    "held_eyes_open": ("held, eyes open", "{:.1%}"),
    "held_eyes_closed": ("closed", "{:.1%}"),
    "confounded": ("confounds", "{:.0%}"),
    "gives_commands": ("give commands", "{:.0%}"),
    "not_ok": ("not ok", "{:.1%}"),
    "calibration_s": ("calibration", "{:.1f} s"),
    "hop_ms": ("hop", "{:.2f} ms"),
}


def mean_and_margin(cohorts: list[list[float]]) -> tuple[float, float | None]:
    """The mean of the cohorts' means over people, and half its 95 % interval (Welch's t)."""
    mean = float(np.mean([np.mean(values) for values in cohorts]))
    sizes = np.array([len(values) for values in cohorts])
    if sizes.min() < 2:
        return mean, None
    variances = np.array([np.var(values, ddof=1) for values in cohorts]) / sizes
    if not variances.any():
        return mean, 0.0
    freedom = variances.sum() ** 2 / (variances**2 / (sizes - 1)).sum()
    return mean, float(stats.t.ppf(0.975, freedom) * np.sqrt(variances.sum()) / len(cohorts))


def _shown(mean: float, margin: float | None, form: str = ".3f") -> str:
    return format(mean, form) + ("" if margin is None else f" ± {margin:.2f}")


def _column(people: dict, key: str) -> list[float]:
    return [figures[key] for figures in people.values() if figures.get(key) is not None]


def _by_person(title: str, columns: dict, key: str, spread: str) -> None:
    print(f"\n{title}")
    names = list(next(iter(columns.values())))
    rows = [
        [
            name,
            *(_shown(people[name][key], people[name].get(spread)) for people in columns.values()),
        ]
        for name in names
    ]
    means = [_shown(*mean_and_margin([_column(people, key)])) for people in columns.values()]
    print_table(["person", *columns], [*rows, ["mean", *means]])


def print_cohort(cohort: str, results: dict) -> None:
    _by_person(f"{cohort}: kappa on later runs, with 95 % intervals", results, "kappa", "margin")
    rows = [
        [spec]
        + [
            form.format(np.mean(values)) if (values := _column(people, key)) else "-"
            for key, (_, form) in _DETAILS.items()
        ]
        for spec, people in results.items()
        if _column(people, "max_kappa")
    ]
    if rows:
        print(f"\n{cohort}: means over people")
        print_table(["decoder", *(heading for heading, _ in _DETAILS.values())], rows)


def print_beside_paper(title: str, results: dict, table: dict) -> None:
    columns = {spec: people for spec, people in results.items() if _column(people, "max_kappa")}
    if columns:
        names = list(next(iter(columns.values())))
        for method, values in table.items():
            columns[f"paper: {method}"] = {n: {"max_kappa": values[int(n[1:]) - 1]} for n in names}
        _by_person(title, columns, "max_kappa", "deviation")


def print_summary(by_cohort: dict) -> None:
    rows = []
    for spec in next(iter(by_cohort.values())):
        kappas = [_column(results[spec], "kappa") for results in by_cohort.values()]
        row = [spec, *(f"{np.mean(values):.3f}" for values in kappas)]
        row.append(_shown(*mean_and_margin(kappas)))
        if spec != REFERENCE and all(REFERENCE in results for results in by_cohort.values()):
            leads = [
                np.subtract(ours, _column(results[REFERENCE], "kappa"))
                for ours, results in zip(kappas, by_cohort.values(), strict=True)
            ]
            row.append(_shown(*mean_and_margin(leads), "+.3f"))
        rows.append(row)
    print("\nMean kappa, with 95 % intervals over people")
    print_table(["decoder", *by_cohort, "all", f"lead over {REFERENCE}"], rows)
