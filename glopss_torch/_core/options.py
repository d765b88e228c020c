"""Options that can be assigned to a module after it is built."""

from typing import Any, ClassVar

from .construction import RemembersArguments


class Configurable(RemembersArguments):
    """A module whose options are plain attributes, checked again whenever one is assigned.

    A subclass lists them, sets them in its constructor, and then calls `_apply_options`.
    """

    _assignable: ClassVar[tuple[str, ...]] = ()
    _structural: ClassVar[tuple[str, ...]] = ()  # the options that decide the weights' shapes

    def _apply_options(self) -> None:
        """Raise if the options are wrong. Otherwise renew whatever is derived from them."""

    def __setattr__(self, name: str, value: Any) -> None:
        before = vars(self).get(name, value)
        if name in self._structural and value != before:
            raise ValueError(
                f"{name} decides the shape of the weights, so it cannot change; "
                f"build another {type(self).__name__}"
            )
        if name not in self._assignable or value is before:
            super().__setattr__(name, value)
            return
        vars(self)[name] = value
        try:
            self._apply_options()
        except (TypeError, ValueError):
            vars(self)[name] = before
            raise
