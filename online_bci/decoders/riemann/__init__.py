"""Filter-bank covariances in the tangent space, with adaptation to drift."""
