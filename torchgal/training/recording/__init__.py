"""Step four: record the run as checkpoints and curves, and give the account of it."""
