"""Sorted sources, scalograms and a convolutional network (Ortiz-Echeverri et al. 2019)."""
