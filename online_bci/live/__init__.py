"""LSL in, frames out."""
