"""Libraries that a plain install leaves out."""

from importlib import import_module
from types import ModuleType


class MissingExtraError(ImportError):
    """An optional library is not installed. The message has the line that installs it."""


def import_extra(name: str, *, extra: str, purpose: str) -> ModuleType:
    """The module, or else an error that says what it is needed for and how to get it."""
    try:
        return import_module(name)
    except ImportError as error:
        raise MissingExtraError(
            f"{name} is needed {purpose}; in the project's folder, run: pip install '.[{extra}]'"
        ) from error
