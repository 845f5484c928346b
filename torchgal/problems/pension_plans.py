"""A pension fund's strategies: how to invest, and when to call for contributions."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import torchgal as tg
from torchgal.problems.common import LEAST_NAMED_SHARE, by_name, describe_mix, plain_mixes

ALWAYS = 2.0
"""A plan whose target for the funding ratio is this high always calls for the largest contribution."""


class Plans:
    """The fund's strategies. Each wishes for proportions, which the budget moves within its limits.

    With ``capitals``, each starts from one of them. If the fund ``tops_up``, each has a target for contributions.
    """

    def __init__(
        self,
        budget: tg.Budget,
        names: list[str],
        safe: int,
        reserve: Callable[..., Any],
        last: int,
        capitals: list[float],
        tops_up: bool,
    ) -> None:
        self.budget, self.names, self.reserve, self.last = budget, names, reserve, last
        self.capitals, self.tops_up = capitals, tops_up
        self.safe = torch.eye(len(names), dtype=torch.float64)[safe]

    def buy_and_hold(self, t: int, seen: Any, state: Tensor, mix: Tensor) -> Tensor:
        """Buy ``mix`` at date 0, and then pay and invest in proportion to what is held."""
        held = self.budget.means(t, seen, state)[0]
        return held.where(held.sum(dim=-1, keepdim=True) > 0, mix) if t else mix

    def fixed_mix(self, t: int, seen: Any, state: Tensor, mix: Tensor) -> Tensor:
        """Trade back to ``mix`` at each date but the last, after which nothing could repay the cost."""
        return mix if t < self.last else self.buy_and_hold(t, seen, state, mix)

    def target_date(self, t: int, seen: Any, state: Tensor, risky: Tensor, first: Tensor, final: Tensor) -> Tensor:
        """Move the risky share in a straight line from ``first`` to ``final``."""
        return self.fixed_mix(t, seen, state, self._blend(risky, first.lerp(final, t / max(self.last - 1, 1))))

    def cppi(self, t: int, seen: Any, state: Tensor, risky: Tensor, multiplier: Tensor, floor: Tensor) -> Tensor:
        """Put at risk ``multiplier`` times the wealth above ``floor`` times the reserve for what is still owed."""
        wealth = self.budget.wealth(t, seen, state).clamp(min=1e-100)
        share = multiplier * (1 - floor * self.reserve(t, seen) / wealth)
        return self.fixed_mix(t, seen, state, self._blend(risky, share.clamp(0, 1)))

    def topping_up(self, invest: Callable[..., Tensor]) -> Callable[..., Tensor]:
        """Return a rule that invests as ``invest`` does, and calls for what brings the funding ratio up to ``target``."""

        def rule(t: int, seen: Any, state: Tensor, target: Any = 0.0, **parameters: Tensor) -> Tensor:
            least, most = self.budget.contribution_limits(t, seen, state)
            deficit = target * self.reserve(t, seen) - self.budget.wealth(t, seen, state)
            share = ((deficit - least) / (most - least).clamp(min=1e-300)).clamp(0, 1)
            share = share.where(torch.as_tensor(target < ALWAYS, device=share.device), 1.0)
            mix = invest(t, seen, state, **parameters).to(share).expand(*share.shape, -1)
            return torch.cat([mix, share[..., None]], dim=-1)

        return rule

    def starting_from(self, calling: Callable[..., Tensor]) -> Callable[..., Tensor]:
        """Return a rule that calls for ``capital`` at date 0, and otherwise acts as ``calling`` does."""

        def rule(t: int, seen: Any, state: Tensor, capital: Tensor, **parameters: Tensor) -> Tensor:
            if t > 0:
                return calling(t, seen, state, **parameters)
            as_if_paid = state + torch.nn.functional.pad(capital[..., None] * self.safe.to(state), (0, 1))
            mix = calling(t, seen, as_if_paid, **parameters)[..., :-1]
            return torch.cat([mix, (capital / self.capitals[-1]).expand(mix.shape[:2])[..., None]], dim=-1)

        return rule

    def _others(self, risky: Tensor) -> Tensor:
        """Return proportions of all assets but the safe one."""
        others = (risky.double() + 1e-12) * (1 - self.safe.to(risky.device))
        return others / others.sum(dim=-1, keepdim=True)

    def _blend(self, risky: Tensor, share: Tensor) -> Tensor:
        return self.safe.to(risky.device).lerp(self._others(risky), share.double()[..., None])

    def _words(self, mix: Tensor) -> str:
        if (mix >= LEAST_NAMED_SHARE).sum() == 1:
            return self.names[int(mix.argmax())]
        return describe_mix(mix, self.names, most=4)

    def basis(self, ranking: Tensor, floor_ratio: float) -> tg.Basis:
        """Return the families. ``ranking`` lists the assets from the least volatile to the most.

        Contributions aim at no debt, at full funding, at the ``floor_ratio`` that the fund must keep, or at the most.
        """
        budget, count = self.budget, len(self.names)
        alone = torch.eye(count, dtype=torch.float64)[ranking]
        ladders = [alone[:-1][:4].lerp(alone[-1], share) for share in (0.2, 0.4, 0.6, 0.8)]
        plain = plain_mixes(count, count + 1)
        mixes = _distinct(budget.proportions(torch.cat([plain, *ladders])))

        def family(rule: Callable[..., Any], words: Callable[..., str], capitals: int = 2, **axes: Any) -> tg.Family:
            def name(target: Tensor | None = None, capital: Tensor | None = None, **parameters: Tensor) -> str:
                parts = [words(**parameters)]
                if target is not None:
                    parts.append("paying in the most" if target >= ALWAYS else f"topping up to {target:.0%}")
                return ", ".join(parts if capital is None else [*parts, f"from a capital of {capital:.6g}"])

            rule = self.topping_up(rule) if budget.contributes else rule
            if self.tops_up:
                axes["target"] = tg.Search(sorted({0.0, 1.0, min(max(floor_ratio, 0.0), ALWAYS), ALWAYS}), 0.0, ALWAYS)
            if self.capitals:
                rule, axes["capital"] = (
                    self.starting_from(rule),
                    tg.Search(self.capitals[:capitals], 0.0, self.capitals[-1]),
                )
            return tg.Family(rule, within=budget, name=name, **tg.grid(**axes))

        def steady(rule: Callable[..., Any], title: str, mixes: Tensor, capitals: int = 2) -> tg.Family:
            return family(
                rule,
                lambda mix: f"{title} {self._words(budget.proportions(mix))}",
                capitals,
                mix=tg.Search(mixes, 0.0, 1.0),
            )

        def glide(risky: Tensor, first: Tensor, final: Tensor) -> str:
            return f"target date {first:.0%} to {final:.0%} in {self._words(self._others(risky))}"

        def insured(risky: Tensor, multiplier: Tensor, floor: Tensor) -> str:
            return f"CPPI {multiplier:.2g}x above {floor:.0%} funding in {self._words(self._others(risky))}"

        basis = tg.Basis(
            steady(self.buy_and_hold, "buy and hold", _distinct(budget.proportions(plain)), len(self.capitals))
        )
        if len(mixes) == 1:
            return basis
        others = plain[torch.cat([self.safe == 0, torch.tensor([True])])]
        risky = tg.Search(_distinct(self._others(others)), 0.0, 1.0)
        first, final = tg.Search([0.5, 1.0], 0.0, 1.0), tg.Search([0.0, 0.3], 0.0, 1.0)
        multiplier, floor = tg.Search([1.0, 3.0], 0.2, 8.0), tg.Search([0.6, 0.8, 1.0], 0.0, 1.3)
        return (
            basis
            + steady(self.fixed_mix, "fixed mix", mixes[mixes.amax(dim=1) < 0.995])  # not one asset alone
            + family(self.target_date, glide, risky=risky, first=first, final=final)
            + family(self.cppi, insured, risky=risky, multiplier=multiplier, floor=floor)
        )

    def benchmark(self, shares: Any) -> tg.Family:
        mix = torch.tensor(by_name("benchmark", shares, self.names, 0.0), dtype=torch.float64)
        if not mix.ndim or (self.budget.proportions(mix) - mix).abs().max() > 1e-6:
            raise tg.InputError(
                f"benchmark must give shares by asset name that sum to 1 and meet the limits on shares, not {shares}"
            )
        rule = self.topping_up(self.fixed_mix) if self.budget.contributes else self.fixed_mix
        return tg.Family(rule, within=self.budget, name=["benchmark"], mix=mix[None])


def _distinct(mixes: Tensor) -> Tensor:
    """Return the mixes without those that repeat an earlier one to within half a percent."""
    return mixes[~(torch.cdist(mixes, mixes, p=torch.inf) < 0.005).tril(-1).any(dim=1)]
