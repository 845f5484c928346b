"""Step one: simulate the basis on scenarios, into tensors. After this step there is no time, only weights."""
