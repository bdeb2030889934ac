"""Tables of samples as text: what headsets and their programs export."""
