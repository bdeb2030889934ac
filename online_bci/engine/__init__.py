"""Samples to frames, with no socket, file or clock; and the model that says how."""
