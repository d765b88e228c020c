"""Whether a fitted network describes the signals at all."""

from .likelihood import Fit, Likelihood

# Simulated signals of the model itself stay under these.
_MOST_EXCESS = 2.0  # times the misfit that chance leaves
_LEAST_DEVIATIONS = 6.0  # and this many of its standard deviations
_MOST_DENSITY = 0.6  # of all pairs
_LEAST_NODES = 10  # for the density to say anything


def misfit(model: Likelihood, fit: Fit) -> str | None:
    """The reason to doubt the model, in words, or None.

    The score test compares the fitted covariance with the signals' own. A nearly complete graph
    passes that by having a weight for everything, so it counts as a misfit by itself.
    """
    nodes = model.observed
    pairs = nodes * (nodes - 1) // 2
    freedom = max(pairs - int(fit.theta.count_nonzero()), 1)
    whitened = fit.precision @ model.covariance
    distance = float((whitened * whitened.T).sum() - 2 * whitened.trace()) + nodes - 1
    statistic = model.num_signals * distance / 2  # χ² with that freedom, if the model holds
    if statistic > _MOST_EXCESS * freedom + _LEAST_DEVIATIONS * (2 * freedom) ** 0.5:
        return f"their covariance misses it by {statistic / freedom:,.0f} times what chance allows"
    edges = int(model.weights(fit.theta)[:nodes, :nodes].count_nonzero()) // 2
    if nodes >= _LEAST_NODES and edges > _MOST_DENSITY * pairs:
        return f"it needs {edges} of the {pairs} possible pairs"
    return None
