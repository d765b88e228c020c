"""Compile the kernel on first use, and keep the result for later processes.

The cache and two savings of time rest on private names of Numba's. Where one of them fails, the
kernel is compiled in the plain way.
"""

import gc
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any, TypeVar

import numba
from numba.core.compiler import Compiler

Function = TypeVar("Function", bound=Callable[..., Any])

# No reassociation: Newton's carried slack depends on the order of its sums.
_njit: Any = partial(
    numba.njit, nogil=True, error_model="numpy", fastmath={"contract"}, no_cfunc_wrapper=True
)
_LARGE_FRAME = 2**17  # slots, which take a megabyte


@cache
def _callee_compiler() -> Any:
    """That of `linking` if it builds a small function rightly, and else Numba's own."""
    try:
        from .linking import CalleeCompiler

        halve = _njit(no_cpython_wrapper=True, pipeline_class=CalleeCompiler)(lambda x: x / 2)
        if _njit(lambda x: halve(x))(3.0) == 1.5:
            return CalleeCompiler
    except Exception:  # a change of Numba's can raise nearly anything
        pass
    return Compiler


_callee: Any = partial(
    _njit,
    no_cpython_wrapper=True,
    pipeline_class=lambda *arguments: _callee_compiler()(*arguments),  # only once it is needed
)


def inner(function: Function) -> Function:
    """Compile a function that only the kernel calls."""
    return _callee(function)


def leaf(function: Function) -> Function:
    """As `inner`, for one that allocates nothing. It counts no references, so a call is free."""
    return _callee(_nrt=False)(function)


def unordered(function: Function) -> Function:
    """As `leaf`, for one whose sums may be taken in any order, and so in vectors."""
    return _callee(_nrt=False, fastmath={"contract", "reassoc"})(function)


def entry(function: Function) -> Function:
    """Compile and cache a function that Python calls. It releases the GIL.

    It must return only numbers, and so it fills arrays that its caller has made. To hand back an
    array or a record, Numba runs Python code and does not check for an error. A signal that came
    during the call, such as Ctrl-C, would raise there and crash the process.
    """
    dispatcher = _njit(function)
    if dispatcher is function:  # under NUMBA_DISABLE_JIT
        return function
    with suppress(Exception):  # Numba has no public way to give a function its cache
        from .caching import cache_for

        dispatcher._cache = cache_for(function)
    with suppress(Exception):
        dispatcher.compile = _quickened(dispatcher.compile)
    return dispatcher


def _quickened(compile_for: Callable[..., Any]) -> Callable[..., Any]:
    """Spare the compiler two costs of Python's own, which can be a third of its time.

    The garbage collector would walk through all of torch again and again, so it waits. And Python
    maps its stack in chunks of 16 KB, anew for each call that crosses the end of one. A large
    frame gets a large chunk, which the compiler then stays in.
    """

    def call(*arguments: Any, **options: Any) -> Any:
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return compile_for(*arguments, **options)
        finally:
            if was_collecting:
                gc.enable()

    call.__code__ = call.__code__.replace(co_stacksize=_LARGE_FRAME)
    return call
