"""Pickles of `Solution` name this module."""

from ._core.layout import Layout

__all__ = ["Layout"]
