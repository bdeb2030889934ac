"""The electrodes of public data sets whose files do not name them all."""

from collections.abc import Sequence

GRAZ_2A_EEG = (
    *("Fz", "FC3", "FC1", "FCz", "FC2", "FC4", "C5", "C3", "C1", "Cz", "C2"),
    *("C4", "C6", "CP3", "CP1", "CPz", "CP2", "CP4", "P1", "Pz", "P2", "POz"),
)
GRAZ_2A_EOG = ("EOG-left", "EOG-central", "EOG-right")
GRAZ_2B_EEG = ("C3", "Cz", "C4")
GRAZ_2B_EOG = ("EOG:ch01", "EOG:ch02", "EOG:ch03")

# 2a's GDF files name five electrodes and call the others EEG, which MNE numbers.
_NAMED = ("Fz", "C3", "Cz", "C4", "Pz")
_UNNAMED = [name for name in GRAZ_2A_EEG if name not in _NAMED]
_GRAZ_2A_LABELS = {f"EEG-{number}": name for number, name in enumerate(_UNNAMED)}


def true_labels(labels: Sequence[str]) -> list[str]:
    """`labels`, with electrode names for the numbered ones if the file is of Graz data set 2a."""
    if {*_GRAZ_2A_LABELS, *(f"EEG-{name}" for name in _NAMED)} <= set(labels):
        return [_GRAZ_2A_LABELS.get(label, label) for label in labels]
    return list(labels)
