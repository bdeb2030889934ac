"""Where frames go: one module for each transport."""
