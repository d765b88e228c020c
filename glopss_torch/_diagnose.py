"""Pickles of `Finding` name this module."""

from ._inference.diagnose import Finding

__all__ = ["Finding"]
