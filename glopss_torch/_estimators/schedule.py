"""Pickles of `UnrolledGLOPSS` and `NeuralGLOPSS` name this module."""

from .._networks.schedule import Schedule

__all__ = ["Schedule"]
