"""Any BrainFlow board as an LSL stream."""
