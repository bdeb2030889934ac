"""Hours of signal through the real daemon at speed, with faults. Exits 1 unless all holds.

The same two minutes go round and round, so each lap must give the probabilities that the engine
gives offline. The first half has no fault, so that rounding errors have every chance to add up.
"""

import sys
import time
from collections import Counter
from itertools import cycle, pairwise

import numpy as np
from speed import rig

from online_bci import Engine
from online_bci.acquisition import lsl
from online_bci.acquisition.lsl import SignalOutlet

RATE_HZ, LAP, CHUNK = 250, 30_000, 120  # a longer chunk would have its first frames skipped
FAULT = slice(10 * CHUNK, 15 * CHUNK)
SETTLED = FAULT.stop + 20 * RATE_HZ  # by then the filters have forgotten their restart
VALUES = {"NaN": np.nan, "flat": 0.0, "railed": 187_500.0, "absurd": 1e30}
FAULTS = (*VALUES, "hole", "silence", "restart")
MOST_DRIFT, MOST_GROWTH_MB = 1e-9, 5.0
WINDOW_HOPS = 50


class Soak:
    def __init__(self, station: rig.Station, channels: tuple[str, ...]) -> None:
        self._station, self._channels = station, channels
        self._order = np.arange(len(channels))
        self._sent, self._stamp = 0, lsl.now()

    def lap(self, signal: np.ndarray, fault: str | None) -> list[dict]:
        if fault in VALUES:
            signal = signal.copy()
            signal[FAULT, 7] = VALUES[fault]
        frames = []
        for start in range(0, LAP, CHUNK):
            if start == FAULT.stop:
                self._interrupt(fault)
            self._sent += CHUNK
            self._stamp += CHUNK / RATE_HZ
            self._station.outlet.push(signal[start : start + CHUNK, self._order], self._stamp)
            frames += self._station.receive(self._sent)[0]
        return frames

    def _interrupt(self, fault: str | None) -> None:
        station = self._station
        if fault == "hole":
            self._stamp += 3.0
        elif fault == "silence":
            while b'"no_signal"' not in station.subscribers[0].recv():
                pass
        elif fault == "restart":
            station.outlet.close()
            self._order, self._sent = self._order[::-1], 0
            names = [self._channels[column] for column in self._order]
            station.outlet = SignalOutlet(station.name, names, RATE_HZ, origin="simulation")
            station.await_connection()


def probabilities(frames: list[dict]) -> np.ndarray:
    return np.array([list((f["probabilities"] or {}).values()) or [np.nan] * 4 for f in frames])


def main() -> None:
    parser = rig.parser_for(__doc__)
    parser.add_argument("--hours", type=float, default=8.0)
    n_laps = max(round(parser.parse_args().hours * 3600 * RATE_HZ / LAP), 2 * len(FAULTS))
    faults = cycle(FAULTS)
    fault_every = max(1, n_laps // 2 // (4 * len(FAULTS)))
    drift, lost, slowest, sizes_mb, done = 0.0, 0, 0, [], Counter()
    with rig.workplace() as folder:
        model, model_file, signal = rig.make_model(folder)
        signal = signal[:LAP]
        offline = Engine(model).push(np.tile(signal, (2, 1)))[LAP // 10 :]
        expected = probabilities([frame.to_dict() for frame in offline])
        with rig.Station(rig.daemon(model_file), model.channels) as station:
            station.await_connection()
            soak, start = Soak(station, model.channels), time.perf_counter()
            for lap in range(n_laps):
                fault = next(faults) if lap >= n_laps // 2 and lap % fault_every == 0 else None
                frames = soak.lap(signal, fault)
                sizes_mb.append(station.memory_mb())
                lost += LAP // 10 - len(frames)
                lost += sum(a["seq"] >= b["seq"] for a, b in pairwise(frames))
                if len(frames) != LAP // 10:
                    continue
                found = probabilities(frames)
                first = SETTLED // 10 if fault or not lap else 0
                errors = np.abs(found - expected)[first:]
                drift = max(drift, np.nan_to_num(errors, nan=np.inf).max())
                if fault:
                    done[fault] += 1
                    after = np.isfinite(found[FAULT.stop // 10 :, 0])
                    slowest = max(slowest, int(after.argmax()) + 1)
            took_s = time.perf_counter() - start
    hours = n_laps * LAP / RATE_HZ / 3600
    growth_mb = max(sizes_mb) - sizes_mb[0]
    print(
        f"{hours:.1f} h in {took_s:.0f} s; faults:", ", ".join(f"{n} {f}" for f, n in done.items())
    )
    checks = {
        f"frames lost: {lost} of {n_laps * LAP // 10}": lost == 0,
        f"largest difference from offline probabilities: {drift:.1e}": drift < MOST_DRIFT,
        f"slowest return after a fault: {slowest * rig.HOP_S:.2f} s": slowest <= WINDOW_HOPS,
        f"memory: {sizes_mb[0]:.1f} MB, then at most {growth_mb:+.1f}": growth_mb < MOST_GROWTH_MB,
    }
    for line, passed in checks.items():
        print(f"  {'ok  ' if passed else 'FAIL'} {line}")
    sys.exit(not all(checks.values()))


if __name__ == "__main__":
    main()
