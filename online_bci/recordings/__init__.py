"""Files to `Recording`: readers, known layouts and the simulator."""
