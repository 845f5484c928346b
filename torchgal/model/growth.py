"""How the growth of a basis ended."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Growth:
    """Why growth ``stopped`` after so many ``rounds``: "gap met", "budget spent" or "no gain".

    ``gap`` is the relative gap that was last measured, if one was ``asked`` for. Its scenarios decided when to stop, so
    it is no certificate: that comes from ``evaluate`` and ``bound_optimum``, which draw others.
    """

    stopped: str
    rounds: int
    asked: float | None = None
    gap: float | None = None

    @property
    def fell_short(self) -> bool:
        return self.stopped == "budget spent" or (self.asked is not None and self.stopped != "gap met")

    def __str__(self) -> str:
        rounds = "1 round" if self.rounds == 1 else f"{self.rounds} rounds"
        if self.asked is None:
            if self.stopped == "budget spent":
                return f"Growth stopped at its limit of {rounds} and may not be done; raise rounds."
            return f"Growth ended after {rounds}, when nothing helped any more."
        asked = f"the gap of {100 * self.asked:.3g}% that was asked for"
        found = "no reliable gap" if self.gap is None else f"a gap of {100 * self.gap:.3g}%"
        if self.stopped == "gap met":
            return f"Growth met {asked} after {rounds}, with {found} on validation scenarios."
        if self.stopped == "budget spent":
            return f"Growth spent its budget of {rounds} at {found}, short of {asked}; raise effort or rounds."
        return f"Growth had nothing left to try after {rounds}, at {found}, short of {asked}."
