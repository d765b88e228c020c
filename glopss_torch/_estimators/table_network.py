"""Pickles of `NeuralGLOPSS(inputs="table")` name this module and this class."""

from .._networks.general import GeneralNetwork as TableNetwork

__all__ = ["TableNetwork"]
