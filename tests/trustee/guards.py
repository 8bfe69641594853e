"""Shows that a test depends on a guard, by cutting the guard out of the running source."""

import functools
import inspect
from contextlib import contextmanager
from types import CodeType

import pytest


class Guard:
    """`edits` maps pieces of the function's source to what stands there without the guard."""

    def __init__(self, name, function, edits):
        self.name, self._function, self._edits = name, inspect.unwrap(function), edits

    @contextmanager
    def removed(self):
        code = self._function.__code__
        source = weakened = inspect.getsource(self._function)
        for piece, replacement in self._edits.items():
            if source.count(piece) != 1:
                pytest.fail(f"{code.co_qualname} has changed: say where {self.name} is.")
            weakened = weakened.replace(piece, replacement)
        module = inspect.getsource(inspect.getmodule(self._function)).replace(source, weakened)
        compiled = _nested(compile(module, code.co_filename, "exec"))
        [without] = (each for each in compiled if each.co_qualname == code.co_qualname)
        self._function.__code__ = without
        try:
            yield
        finally:
            self._function.__code__ = code


def _nested(code):
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield constant
            yield from _nested(constant)


def guarded_by(*guards):
    """The test must pass as it is, and one of its assertions must fail without each guard."""

    def decorate(test):
        @functools.wraps(test)
        async def run(removed, **fixtures):
            if removed is None:
                await test(**fixtures)
            else:
                with removed.removed(), pytest.raises(AssertionError):
                    await test(**fixtures)

        signature = inspect.signature(test)
        extra = inspect.Parameter("removed", inspect.Parameter.KEYWORD_ONLY)
        run.__signature__ = signature.replace(parameters=[*signature.parameters.values(), extra])
        without = [
            pytest.param(guard, id=f"fails without {guard.name}", marks=pytest.mark.mutation)
            for guard in guards
        ]
        return pytest.mark.parametrize("removed", [pytest.param(None, id="whole"), *without])(run)

    return decorate
