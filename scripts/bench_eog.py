"""What EOG regression does to a recording with true EOG channels: `bench_eog.py FILE`.

Fixed weights are fitted on the first half. Everything is measured on the second half's 2 s windows.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.signal import periodogram

from online_bci import read_recording
from online_bci.calibration.memory import condition
from online_bci.calibration.preparation import EogFitter
from online_bci.dsp.design import front_filter
from online_bci.dsp.window import Layout, Window

MOTOR = ("C3", "Cz", "C4")


def measure(path: Path) -> dict[str, dict[str, float]]:
    """For each mode: the blinks' size, and the motor channels' 8-30 Hz power against `off`."""
    recording = read_recording(path)
    eeg, rate_hz = recording.eeg, recording.rate_hz
    hops, age, _ = condition([recording], eeg + recording.eog, rate_hz, front_filter(rate_hz))
    first_half = np.arange(len(hops)) < len(hops) // 2
    fixed = EogFitter(hops, age > 0, np.zeros_like(first_half), len(eeg), rate_hz)
    layouts = {
        "off": Layout(rate_hz, eeg, (), np.eye(hops.shape[2], len(eeg))),
        "fixed": Layout(rate_hz, eeg, (), fixed.correction(first_half)),
        "window": Layout(rate_hz, eeg, (), fixed.correction(first_half), refit_eog=True),
    }
    windows = {mode: _windows(hops[~first_half], layout) for mode, layout in layouts.items()}

    swings = {mode: np.ptp(each, axis=1) for mode, each in windows.items()}
    front = np.percentile(swings["off"], 95, axis=0).argmax()
    blinks = swings["off"][:, front] >= np.percentile(swings["off"][:, front], 90)
    motor = [eeg.index(name) for name in MOTOR]
    rhythms = {}
    for mode, each in windows.items():
        hertz, power = periodogram(each[..., motor], rate_hz, "hann", axis=1)
        rhythms[mode] = power[:, (hertz >= 8) & (hertz <= 30)].mean()
    return {
        mode: {
            "blink_uv": float(swings[mode][blinks, front].mean()),
            "quiet_uv": float(np.median(swings[mode][:, front])),
            "rhythm_kept": float(rhythms[mode] / rhythms["off"]),
        }
        for mode in layouts
    }


def _windows(hops: np.ndarray, layout: Layout) -> np.ndarray:
    window, found = Window(layout), []
    for count, hop in enumerate(hops, 1):
        window.feed(hop)
        if count % layout.window_hops == 0:
            found.append(window.eeg())
    return np.array(found)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help=f"needs EOG channels and {', '.join(MOTOR)}")
    for mode, found in measure(parser.parse_args().file).items():
        print(
            f"--eog {mode:7} blinks {found['blink_uv']:4.0f} µV peak to peak (a usual window: "
            f"{found['quiet_uv']:.0f}); motor rhythms keep {found['rhythm_kept']:.0%} of the power"
        )
