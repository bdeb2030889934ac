"""From recordings to a model and its scores."""
