"""Telling intent from doing nothing: fitting it, running it, and choosing its thresholds."""
