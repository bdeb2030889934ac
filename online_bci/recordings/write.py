"""Writing a `Recording` as a FIF file that keeps its cues and blocks, and opens in MNE."""

import json
from os import PathLike

from online_bci.recordings import markers
from online_bci.recordings.recording import Recording


def write_fif(recording: Recording, path: str | PathLike[str]) -> None:
    """Write `recording` to `path`, which must end in .fif, in place of any file there."""
    import mne

    types = ["eog" if name in recording.eog else "eeg" for name in recording.channels]
    info = mne.create_info(list(recording.channels), recording.rate_hz, types)
    classes = list(dict.fromkeys(cue.label for cue in recording.cues if cue.label is not None))
    header = {"format": markers.FORMAT, "classes": classes, "simulated": recording.simulated}
    info["description"] = json.dumps({markers.DESC_TAG: header})
    info["bads"] = list(recording.marked_bad)
    raw = mne.io.RawArray(recording.signal.T * 1e-6, info, verbose="error")

    marks = [(start, 0.0, markers.RUN_START) for start in recording.run_starts]
    for block in recording.blocks:
        marks.append((block.start, (block.stop - block.start) / recording.rate_hz, block.kind))
    for cue in recording.cues:
        marks.append((cue.sample, cue.duration_s or 0.0, cue.label or markers.HIDDEN_CUE))
        if cue.rejected:
            marks.append((cue.sample, 0.0, markers.TRIAL_REJECTED))
    annotations = mne.Annotations(
        onset=[sample / recording.rate_hz for sample, _, _ in marks],
        duration=[duration_s for _, duration_s, _ in marks],
        description=[text for _, _, text in marks],
    )
    raw.set_annotations(annotations, emit_warning=False, verbose="error")
    raw.save(path, fmt="double", overwrite=True, verbose="error")
