"""Causal signal processing that needs only NumPy once its filters are designed."""

MAINS_HZ = (50.0, 60.0)
