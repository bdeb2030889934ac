"""One self-contained HTML page on a calibration or an evaluation."""
