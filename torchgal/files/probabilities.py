"""Check the probabilities of scenarios."""

from collections.abc import Callable

import numpy as np

from torchgal.errors import InputError
from torchgal.files import names

_MOST_ROUNDING = 0.02
"""However few digits are written, a sum that is further from 1 than this is a mistake."""


def check_probabilities(given: np.ndarray, place: Callable[[int], str], notes: list[str]) -> np.ndarray:
    """Return ``given`` (scenarios,) scaled to sum to 1, if rounding to the digits written explains the difference.

    ``place`` tells where the file has a scenario's probability.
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
    if abs(total - 1) > min(_MOST_ROUNDING, len(given) * 0.5 * 10.0**-digits) + 1e-6:
        raise InputError(
            f"the probabilities of the {len(given):,} scenarios sum to {total:.8g}, not 1; divide them by their sum, "
            "or set probability_column = false if these are not probabilities"
        )
    if abs(total - 1) > 1e-6:
        notes.append(f"The probabilities sum to {total:.8g}, and were scaled to sum to 1.")
    return given / total


def scenario_probabilities(
    given: np.ndarray, scenario: np.ndarray, place: Callable[[int], str], notes: list[str]
) -> np.ndarray:
    """Return each scenario's probability, which one or all of its rows may give. The other rows have NaN."""
    known = np.flatnonzero(~np.isnan(given))
    each = np.full(scenario.max() + 1, np.nan)
    each[scenario[known[::-1]]] = given[known[::-1]]
    if len(differing := known[given[known] != each[scenario[known]]]):
        row = differing[0]
        raise InputError(
            f"{place(row)}: the probability is {given[row]:g}, but {each[scenario[row]]:g} elsewhere in the same "
            "scenario; give the whole scenario's probability, or set probability_column = false"
        )
    return check_probabilities(each, lambda i: place(int((scenario == i).argmax())), notes)


def check_not_weights(values: dict[str, np.ndarray]) -> None:
    """Refuse a variable called "weight" or "p" that could hold probabilities, since it is constant in each scenario."""
    for name, array in values.items():
        if names.role_key(name) not in names.WEIGHT or not (array == array[:, :1]).all():
            continue
        if names.role_key(name) != "p" or abs(array[:, 0].sum() - 1) < _MOST_ROUNDING:
            raise InputError(
                f"column {names.quote(name)} could hold probabilities; set probability_column = {names.quote(name)} if "
                "it does, or probability_column = false if it is a variable"
            )
