"""Pickles of `ADMMState` name this module."""

from .admm.step import ADMMState

__all__ = ["ADMMState"]
