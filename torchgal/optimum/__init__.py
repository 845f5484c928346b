"""Bounds on the best possible figure: scenario trees, and duals."""
