"""Filter-bank covariances in the tangent space, with adaptation to drift.

It is made for the 30 to 120 trials that people really sit through.

1. Five overlapping Butterworth bands cover 7 to 40 Hz (`examples`).
2. Each band's covariance is whitened by the calibration's log-Euclidean mean, and mapped to the
   tangent space. A function that needs only an inverse stands in for the matrix logarithm, and
   decodes as well (`geometry.soft_logs`). Format-1 models keep the logarithm.
3. A regularised linear discriminant decides (`discriminant`). It is trained on a window every 0.5 s
   of each trial, less artifacts, with each run's own level taken off. The pauses add samples of the
   noise. Weights are shrunk less for electrodes near the motor cortex and near each other, and for
   the bands and sources in which this person's classes differ (`classifiers`).
4. The drift of the scores is taken off (`adaptive`). It is learned only from `ok` frames.

Live, a window is scored ahead of its last hop and then corrected (`adaptive.AheadDecoder`). That is
typically within 1 % of the scores' spread of scoring it in full, as cross-validation does.

Bands under 7 Hz, a robust reference and recentring the covariances online were each tried, and none
raised kappa. Slow bands also let the eyes in.
"""
