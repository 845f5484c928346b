"""Values to go: what the rest of the horizon is worth in a given state."""
