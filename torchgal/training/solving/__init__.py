"""Step two: solve for the weights, by mini-batch steps or on the full sample."""
