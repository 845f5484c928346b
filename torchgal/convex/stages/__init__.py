"""Many small linear programs at once: one date's decision in each of many states and scenarios."""

from torchgal.convex.stages.cuts import Cuts
from torchgal.convex.stages.program import INFEASIBLE, SOLVED, UNBOUNDED, Answer, Block, Program
from torchgal.convex.stages.solver import highest, is_compiled, solve

__all__ = ["INFEASIBLE", "SOLVED", "UNBOUNDED", "Answer", "Block", "Cuts", "Program", "highest", "is_compiled", "solve"]
