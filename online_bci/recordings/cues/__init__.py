"""From the codes in a file, `--events` and `--labels` to cues, blocks and runs."""
