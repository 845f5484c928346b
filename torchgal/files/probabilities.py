"""Check the probabilities of scenarios."""

from collections.abc import Callable

import numpy as np

from torchgal.errors import InputError


def check_probabilities(given: np.ndarray, place: Callable[[int], str], notes: list[str]) -> np.ndarray:
    """Return ``given`` (scenarios,) scaled to sum to 1, if rounding to the digits written explains the difference.

    No more than 0.02 is put down to rounding. ``place`` tells where the file has a scenario's probability.
    """
    bad = np.flatnonzero(~((given >= 0) & (given <= 1)))
    if len(bad):
        found = "is missing" if np.isnan(given[bad[0]]) else f"is {given[bad[0]]:g}"
        raise InputError(
            f"{place(int(bad[0]))}: the probability {found}; give each scenario one between 0 and 1, or set "
            "probability_column = false if these are not probabilities"
        )
    digits = next((d for d in range(1, 12) if np.allclose(given, given.round(d), rtol=1e-7, atol=0)), 12)
    total = given.sum()
    if abs(total - 1) > min(0.02, len(given) * 0.5 * 10.0**-digits) + 1e-6:
        raise InputError(
            f"the probabilities of the {len(given):,} scenarios sum to {total:.8g}, not 1; divide them by their sum, "
            "or set probability_column = false if these are not probabilities"
        )
    if abs(total - 1) > 1e-6:
        notes.append(f"The probabilities sum to {total:.8g}, and were scaled to sum to 1.")
    return given / total
