"""One date's linear constraints and dynamics, for many scenarios at once."""

from dataclasses import dataclass, field

import torch
from torch import Tensor


def _no_places() -> Tensor:
    return torch.empty(0, dtype=torch.long)


@dataclass(frozen=True)
class AffineMap:
    """The functions z ↦ matrix · z + constant, in float64. Most of the matrix is the same in every scenario.

    That part is ``fixed`` (functions, variables). To it are added, at the places (``rows``, ``columns``), the entries
    ``varying`` (scenarios, places). ``constant`` is (scenarios, functions), or (1, functions) for all.
    """

    fixed: Tensor
    constant: Tensor
    rows: Tensor = field(default_factory=_no_places)
    columns: Tensor = field(default_factory=_no_places)
    varying: Tensor = field(default_factory=lambda: torch.empty(1, 0, dtype=torch.float64))

    @staticmethod
    def empty(variables: int) -> "AffineMap":
        return AffineMap(torch.zeros(0, variables, dtype=torch.float64), torch.zeros(1, 0, dtype=torch.float64))

    def __len__(self) -> int:
        return self.fixed.shape[0]

    def __call__(self, points: Tensor) -> Tensor:
        """Return the functions (..., scenarios, functions) at ``points`` (..., scenarios, variables)."""
        values = torch.nn.functional.linear(points, self.fixed) + self.constant
        if not self.rows.numel():
            return values
        terms = points.index_select(-1, self.columns) * self.varying
        return values + terms.sum(dim=-1, keepdim=True) if len(self) == 1 else values.index_add(-1, self.rows, terms)

    def scaled(self, variable_units: Tensor, function_units: Tensor) -> "AffineMap":
        """Return the same map between multiples of these units."""
        factors = variable_units / function_units[:, None]
        varying = self.varying * factors[self.rows, self.columns]
        return AffineMap(self.fixed * factors, self.constant / function_units, self.rows, self.columns, varying)

    def sizes(self, variable_units: Tensor) -> Tensor:
        """Return each function's largest term where the variables are of the size of their units; 1 if it has none."""
        terms = self.varying.abs().mean(dim=0) * variable_units[self.columns]
        sizes = (self.fixed.abs() * variable_units).amax(dim=1).scatter_reduce(0, self.rows, terms, "amax")
        return sizes.where(sizes > 0, 1.0)


@dataclass(frozen=True)
class Polyhedron:
    """What is allowed at one date, in the variables z = (level, action, auxiliaries), each part flattened.

    An action is allowed if some auxiliaries give ``inequalities(z)`` ≤ 0 and ``equalities(z)`` = 0, with the action and
    the auxiliaries between ``low`` and ``high``. These are (scenarios or 1, variables after the level), and may be
    infinite. The next level is ``dynamics(z)``, which does not read the auxiliaries.
    """

    inequalities: AffineMap
    equalities: AffineMap
    dynamics: AffineMap
    low: Tensor
    high: Tensor
