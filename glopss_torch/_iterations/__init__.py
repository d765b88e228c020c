"""Iterations that `Unrolled` turns into estimators: the base, and the three that ship."""
