"""Write an iteration, and get a trainable estimator with an exact optimum to measure it against."""

from ._estimators.unrolling import Unrolled
from ._iterations.admm import ADMM
from ._iterations.base import Iteration, Problem
from ._iterations.dual_gradient import DualGradient
from ._iterations.primal_dual import PrimalDual

__all__ = ["ADMM", "DualGradient", "Iteration", "PrimalDual", "Problem", "Unrolled"]
