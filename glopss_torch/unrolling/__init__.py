"""Write an iteration, and get a trainable estimator with an exact optimum to measure it against."""

from ._admm import ADMM
from ._dual_gradient import DualGradient
from ._iteration import Iteration, Problem
from ._primal_dual import PrimalDual
from ._unrolled import Unrolled

__all__ = ["ADMM", "DualGradient", "Iteration", "PrimalDual", "Problem", "Unrolled"]
