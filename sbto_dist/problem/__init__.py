"""What users write, and its checks."""

from sbto_dist.problem.constraints import Equality, Inequality, TerminalEquality, TerminalInequality
from sbto_dist.problem.problem import Problem
from sbto_dist.problem.target import Target

__all__ = ["Equality", "Inequality", "Problem", "Target", "TerminalEquality", "TerminalInequality"]
