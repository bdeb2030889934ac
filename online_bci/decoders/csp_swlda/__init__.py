"""CSP, time and wavelet features, and stepwise selection (Mohammadi et al. 2021)."""
