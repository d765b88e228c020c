"""Pickles of `NeuralGLOPSS` name this module."""

from .._networks.blocks import Block

__all__ = ["Block"]
