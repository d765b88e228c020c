"""How a user's own module was built, so that loading it by its class gives the same model."""

import inspect
import warnings
from collections.abc import Callable
from functools import wraps
from numbers import Number
from typing import Any

from torch import Tensor, nn

_PLAIN_TYPES = (bool, int, float, str, tuple, type(None))
_UNSTORABLE = "an object that loading cannot make"


class RemembersArguments(nn.Module):
    """A module that notes its constructor's arguments, if a user wrote that constructor."""

    _arguments: dict[str, Any] | None = None  # those that were passed
    _attributes_as_built: dict[str, Any]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__init__" in vars(cls) and _has_users_constructor(cls):
            cls.__init__ = _remembering(cls.__init__)  # type: ignore[method-assign]


def stored_construction(module: RemembersArguments, prefix: str = "") -> dict[str, Any]:
    """What `rebuild` takes as `call`, under that key. It is empty for a constructor of ours."""
    if module._arguments is None:
        return {}
    as_built = module._attributes_as_built
    assigned = {
        name: value
        for name, value in plain_attributes(module).items()
        if name in as_built and value != as_built[name]
    }
    return {f"{prefix}call": {"arguments": module._arguments, "assigned": assigned}}


def rebuild(
    kind: type, options: dict[str, Any], call: dict[str, Any] | None, given: dict[str, Any]
) -> Any:
    """Repeat the stored `call` of the constructor, or if there is none, pass it the `options`.

    The `given` arguments replace stored ones.
    """
    if call is None or not _has_users_constructor(kind):
        arguments = accepted_by(kind, options) | given
        _warn_of_defaults(kind, arguments)
        return kind(**arguments)
    arguments = call["arguments"] | given
    for name, value in arguments.items():
        if isinstance(value, str) and value == _UNSTORABLE:
            raise TypeError(
                f"the argument {name!r} of {kind.__name__} was {_UNSTORABLE}; pass it again"
            )
    module = kind(**arguments)
    assigned = {name: value for name, value in call["assigned"].items() if name not in given}
    for name in sorted(assigned, key=lambda name: assigned[name] is not None):  # None never clashes
        setattr(module, name, assigned[name])
    return module


def plain_attributes(module: nn.Module) -> dict[str, Any]:
    """The module's public attributes that are numbers, texts, tuples or None."""
    return {
        name: value
        for name, value in vars(module).items()
        if isinstance(value, _PLAIN_TYPES) and not name.startswith("_") and name != "training"
    }


def accepted_by(kind: type, options: dict[str, Any]) -> dict[str, Any]:
    """Those of the `options` that the class's constructor takes."""
    parameters = inspect.signature(kind).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return options
    return {name: value for name, value in options.items() if name in parameters}


def _has_users_constructor(kind: Any) -> bool:
    return not str(kind.__init__.__module__).startswith(("glopss_torch.", "torch."))


def _remembering(constructor: Callable[..., None]) -> Callable[..., None]:
    """A subclass's constructor ends after its parent's, so its arguments are those that stay."""
    signature = inspect.signature(constructor)

    @wraps(constructor)
    def build(module: RemembersArguments, /, *positional: Any, **named: Any) -> None:
        constructor(module, *positional, **named)
        _, *passed = signature.bind(module, *positional, **named).arguments.items()
        arguments: dict[str, Any] = {}
        for name, value in passed:
            kind = signature.parameters[name].kind
            if kind is inspect.Parameter.VAR_KEYWORD:
                arguments |= value
            elif kind is inspect.Parameter.VAR_POSITIONAL:
                arguments[name] = _UNSTORABLE
            else:
                arguments[name] = value
        module._arguments = {name: _storable(value) for name, value in arguments.items()}
        module._attributes_as_built = plain_attributes(module)

    return build


def _storable(value: Any) -> Any:
    try:
        return _plain(value)
    except TypeError:
        return _UNSTORABLE


def _plain(value: Any) -> Any:
    """A copy that a safe load accepts. Raises `TypeError` if there is none."""
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    if type(value) is dict:
        return {_plain(key): _plain(entry) for key, entry in value.items()}
    if type(value) in _PLAIN_TYPES:
        return value
    if type(value) is Tensor:
        return value.detach().cpu().clone()
    if isinstance(value, Number) and hasattr(value, "item"):
        return value.item()
    raise TypeError


def _warn_of_defaults(kind: type, arguments: dict[str, Any]) -> None:
    """A file from before arguments were stored has only the attributes of their names."""
    if not _has_users_constructor(kind):
        return
    unknown = [
        name
        for name, parameter in inspect.signature(kind).parameters.items()
        if name not in arguments and parameter.default is not parameter.empty
    ]
    if unknown:
        warnings.warn(
            f"the file does not say what {unknown} of {kind.__name__} was, so the default is used; "
            "if it was another value, pass that, or pass an instance",
            stacklevel=2,
        )
