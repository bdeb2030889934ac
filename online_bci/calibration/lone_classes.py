"""Classes that were recorded in files of their own, such as left.csv and right.csv.

Whatever sets one file apart, such as an electrode's contact, then sets its class apart too. Only
trials from files that the decoder has not seen can tell the two causes from each other.
"""

import numpy as np

from online_bci.arrays import Ints
from online_bci.calibration.trials import CueTable

_FOLDS = 5


def files_of_lone_classes(trials: CueTable) -> dict[str, int]:
    """The number of files of each class that shares none with another; {} if it is the only one."""
    files = {name: set(trials.ends[trials.names == name]) for name in set(trials.names.tolist())}
    return {
        name: len(own)
        for name, own in sorted(files.items())
        if len(files) > 1 and sum(bool(own & other) for other in files.values()) == 1
    }


def folds_by_file(trials: CueTable) -> Ints | None:
    """Folds that each hold a share of every class; None if no class has files of its own.

    A class with several files is held out in whole files, and one with a single file in contiguous
    blocks, since neighbouring pieces of a file are alike.
    """
    if not (lone := files_of_lone_classes(trials)):
        return None
    n_folds = min([_FOLDS, *(count for count in lone.values() if count > 1)])
    folds = np.zeros(len(trials), dtype=np.int64)
    mixed = ~np.isin(trials.names, list(lone))
    for own in (mixed, *(trials.names == name for name in lone)):
        files, places = np.unique(trials.ends[own], return_inverse=True)
        if own is mixed or len(files) == 1:
            places = np.arange(own.sum())
        folds[own] = places * n_folds // (places.max(initial=0) + 1)
    counts = np.zeros((n_folds, trials.labels.max() + 1))
    np.add.at(counts, (folds, trials.labels), 1)
    if (counts.sum(axis=0) - counts).min() < 2:  # too few would be left to fit on
        return None
    return np.unique(folds, return_inverse=True)[1]
