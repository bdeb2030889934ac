"""Five-stage decoding of EEG (Wang et al. 2012)."""
