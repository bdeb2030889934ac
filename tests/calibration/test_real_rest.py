"""False commands on real recordings of people at rest."""

from online_bci import calibrate, evaluate
from online_bci.recordings.channels import GRAZ_2A_EEG


def test_true_rest_and_closed_eyes_are_quiet_though_calibration_saw_neither(data):
    def runs(folder, *numbers):
        return [data / folder / f"S002R{number:02}.edf" for number in numbers]

    model = calibrate(runs("physionet", 4, 6, 8, 10), decoder="auto", channels=GRAZ_2A_EEG)
    assert evaluate(model, runs("physionet", 12, 14))["commands"]["hit_rate"] >= 0.4
    eyes_open, closed = (
        evaluate(model, path, idle=True)["commands"] for path in runs("rest", 1, 2)
    )
    assert eyes_open["held_share"] < 0.07  # two commands in this one minute
    assert closed["held_share"] == 0
