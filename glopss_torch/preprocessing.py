"""Prepare real signals. Each function maps `[..., nodes, signals]` to the same, and keeps gaps."""

from ._signals.transforms import innovations, normal_scores

__all__ = ["innovations", "normal_scores"]
