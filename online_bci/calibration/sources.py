"""Released programs import the types in `calibrate`'s signature from here."""

from online_bci.recordings.inputs import Events, FilePath, Labels, Progress, Source

__all__ = ["Events", "FilePath", "Labels", "Progress", "Source"]
