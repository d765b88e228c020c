"""The options of a module, each declared once."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .checks import check_choice
from .construction import RemembersArguments

Check = Callable[[str, Any], None]  # from a name and a value, and it raises if that is wrong

ALWAYS_SHOWN: Any = object()


class Option(NamedTuple):
    """How an option is checked, shown and stored."""

    check: Check | None = None
    usual: Any = ALWAYS_SHOWN  # the value that goes without saying, and that an older pickle has
    decides: bool = True  # the result, for given weights; a batch's record holds only these
    stored: bool = True  # in a weights file
    fixed: bool = False  # since it decides the shapes of the weights
    as_float: bool = False  # when it is shown


def one_of(*choices: Any) -> Check:
    """The check that a value is among those."""
    return lambda name, value: check_choice(name, value, choices)


def or_none(check: Check) -> Check:
    """That check, which None passes too."""
    return lambda name, value: None if value is None else check(name, value)


check_flag = one_of(False, True)


class Configurable(RemembersArguments):
    """A module whose options are plain attributes, checked whenever one is assigned.

    A subclass declares them in the order in which they are shown, and sets them in its constructor.
    """

    _declared: ClassVar[dict[str, Option]] = {}

    def _apply_options(self) -> None:
        """Raise if the options do not go together. Otherwise renew what is derived from them."""

    def __setattr__(self, name: str, value: Any) -> None:
        option = self._declared.get(name)
        if option is None:
            super().__setattr__(name, value)
            return
        before = vars(self).get(name, value)
        if option.fixed and value != before:
            raise ValueError(
                f"{name} decides the shape of the weights, so it cannot change; "
                f"build another {type(self).__name__}"
            )
        if option.check is not None:
            option.check(name, value)
        is_first = value is before  # as in the constructor
        vars(self)[name] = int(value) if option.fixed and isinstance(value, np.integer) else value
        if is_first:
            return
        try:
            self._apply_options()
        except (TypeError, ValueError):
            vars(self)[name] = before
            raise

    def __setstate__(self, state: dict[str, Any]) -> None:
        usual = {name: option.usual for name, option in self._declared.items()}
        super().__setstate__({n: v for n, v in usual.items() if v is not ALWAYS_SHOWN} | state)

    def _shown(self, is_wanted: Callable[[Option], bool]) -> dict[str, Any]:
        """The wanted options, but for those at their usual value."""
        values = {}
        for name, option in self._declared.items():
            value = getattr(self, name)
            if is_wanted(option) and value != option.usual:
                values[name] = float(value) if option.as_float and value else value
        return values
