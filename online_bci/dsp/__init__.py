"""Causal signal processing that needs only NumPy once its filters are designed."""
