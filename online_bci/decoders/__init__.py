"""The decoding methods, each with a fitting half and an inference half."""
