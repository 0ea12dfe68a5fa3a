"""Compiling in another thread what will be needed later, since compiling leaves cores idle.

The later call itself is made, with any values of the right shapes. It ends as soon as its first
program is compiled, so it runs nothing, and no result can depend on it. On two cores this saves a
first fit about an eighth of its time.
"""

import collections
import contextlib
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax


class Compiled(Exception):
    """Ends a call that was made only to compile its program."""


class _Call(NamedTuple):
    call: Callable[[], object]
    is_float64: bool
    """A setting that each thread has for itself."""


_THREAD = ThreadPoolExecutor(1, "jaxneuron-ahead")
_waiting: collections.deque[_Call] = collections.deque()
_own = threading.local()


def is_precompiling() -> bool:
    return getattr(_own, "is_precompiling", False)


def precompile_next() -> None:
    """In this thread, if any is waiting. A caller that would only wait for another can help so."""
    _own.is_precompiling = True
    try:
        # Whatever else goes wrong will do so again in the real call, which reports it.
        with contextlib.suppress(Exception):
            call, is_float64 = _waiting.pop()
            with jax.enable_x64(is_float64):
                call()
    finally:
        _own.is_precompiling = False


def precompile(call: Callable[[], object]) -> None:
    """The latest goes first, since what is only known late is needed soon."""
    # Several processes have to compile in the same order.
    if jax.process_count() == 1:
        _waiting.append(_Call(call, jax.dtypes.canonicalize_dtype(float) == "float64"))
        _THREAD.submit(precompile_next)


def await_precompiling() -> None:
    """For a caller that needs the cores to itself."""
    if not is_precompiling():
        _THREAD.submit(lambda: None).result()


@contextlib.contextmanager
def precompiling() -> Iterator[None]:
    """Afterwards, calls that have not begun are dropped."""
    try:
        yield
    finally:
        _waiting.clear()
