"""The electrodes of public data sets whose files do not name them all."""

GRAZ_2A_EEG = (
    *("Fz", "FC3", "FC1", "FCz", "FC2", "FC4", "C5", "C3", "C1", "Cz", "C2"),
    *("C4", "C6", "CP3", "CP1", "CPz", "CP2", "CP4", "P1", "Pz", "P2", "POz"),
)
GRAZ_2A_EOG = ("EOG-left", "EOG-central", "EOG-right")
GRAZ_2B_EEG = ("C3", "Cz", "C4")
GRAZ_2B_EOG = ("EOG:ch01", "EOG:ch02", "EOG:ch03")
