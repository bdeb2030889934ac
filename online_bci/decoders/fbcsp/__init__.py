"""Filter-bank common spatial patterns (Ang, Chin, Wang, Guan and Zhang 2012)."""
