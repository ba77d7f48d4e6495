"""What tells one memoized function from all others, and so starts its keys."""

from __future__ import annotations

import contextlib
import dis
import weakref
from collections.abc import Iterator
from types import FunctionType, ModuleType
from typing import Any, Callable

from ._describe import EMPTY, ClassDescriber, attributes, content, digest

# How much of a function's name its keys show, for those who list them.
SHOWN_BYTES = 160
# The ways through objects that all refer to each other can be too many to follow.
MOST_CIRCLES = 20_000


class Identity:
    """Captured values count as they are at decoration, so that a counter does not change the keys.

    A variable that is assigned between then and the first call counts with its new value too.
    """

    wrapper: weakref.ref[Any]

    def __init__(self, function: Any, name: str | None, key: Callable[..., object] | None) -> None:
        if name is None:
            owner = getattr(function, "__self__", None)
            is_bound = not isinstance(owner, (ModuleType, type(None)))
            if is_bound or not hasattr(function, "__qualname__"):
                raise TypeError(f"{function!r} has no name of its own; give memoize a name=")
        shown = function.__qualname__ if name is None else name
        self.shown = shown.encode("ascii", "backslashreplace")[:SHOWN_BYTES].decode()
        describer = Lenient()
        with self.advising():
            own = describer.whole(function) if name is None else describer.describe(name)
            self.at_first = digest(f"{own},{describer.whole(key)}", 16)
        self.variables = describer.variables
        # The prefix, and the cells that were still empty when it was made.
        self.settled: tuple[str, list[Any]] | None = None

    def prefix(self) -> str:
        if self.settled:
            prefix, empty = self.settled
            if not empty or all(content(cell) is EMPTY for cell in empty):
                return prefix
        describer, texts, empty = Lenient(), [self.at_first], []
        describer.watch_all(self.variables)
        with self.advising():
            # The list grows as new values lead to more functions.
            for index, (cell, before) in enumerate(describer.variables):
                if (value := content(cell)) is EMPTY:
                    empty.append(cell)
                elif value is not before:
                    texts.append(f"{index}={describer.describe(value)}")
        prefix = f"{self.shown}:{digest(','.join(texts), 8)}:"
        self.settled = prefix, empty
        return prefix

    @contextlib.contextmanager
    def advising(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            advice = "give memoize a name=, and no key= that captures it"
            problem = f"what {self.shown} captures makes no cache key ({error})"
            raise TypeError(f"{problem}; {advice}") from error


class Lenient(ClassDescriber):
    """Functions often capture locks and connections, on which their results do not depend."""

    def __init__(self) -> None:
        # Each cell that it has met, with what that held.
        self.variables: list[tuple[Any, Any]] = []
        self.watched: set[tuple[int, int]] = set()
        self.circles = 0

    def whole(self, function: Any) -> str:
        """Even if its name leads to it now, that name may soon be another function's."""
        if isinstance(function, FunctionType):
            return self.describe(self.function_parts(function), (id(function),))
        return self.describe(function)

    def parts(self, value: Any) -> tuple[Any, ...]:
        try:
            return super().parts(value)
        except RecursionError:
            raise
        except Exception:
            with contextlib.suppress(Exception):
                return "opaque", type(value), attributes(value)
            return "opaque", type(value)

    def circle(self, depth: int) -> str:
        self.circles += 1
        if self.circles > MOST_CIRCLES:
            raise TypeError("too many objects refer to each other")
        return super().circle(depth)

    def function_parts(self, function: Any) -> tuple[Any, ...]:
        parts = super().function_parts(function)
        if parts[0] == "function" and function.__closure__:
            code = function.__code__
            # A variable that the function itself assigns is its state, such as a counter.
            own = {it.argval for it in dis.get_instructions(code) if it.opname == "STORE_DEREF"}
            for name, cell in zip(code.co_freevars, function.__closure__):
                if (value := content(cell)) is EMPTY or name not in own:
                    self.watch_all([(cell, value)])
        return parts

    def memoized(self, identity: Identity) -> object:
        """Its prefix may depend on ours, as when two functions call each other."""
        self.watch_all(identity.variables)
        return identity.at_first

    def watch_all(self, variables: list[tuple[Any, Any]]) -> None:
        for cell, value in variables:
            if (id(cell), id(value)) not in self.watched:
                self.watched.add((id(cell), id(value)))
                self.variables.append((cell, value))
