"""What the user's methods name and assign, as far as their bytecode tells without running it."""

import dis
import inspect
from collections.abc import Collection, Iterable, Iterator
from functools import cached_property
from itertools import pairwise
from types import CodeType, FunctionType
from typing import Any

from cheap_ensemble._torch._modules import is_framework_class

_STANDARD = ("builtins", "typing", "abc", "collections.abc", "types")


def functions_reached(
    kinds: Iterable[type],
    entries: Collection[str],
    skipped: Collection[str] = (),
    instance: object = None,
) -> list[FunctionType]:
    """The classes' methods called `entries`, and the methods and nearby functions that they name.

    The frameworks' own methods are left out. Functions that `instance` holds count as methods.
    """
    methods: dict[str, list[FunctionType]] = {}
    setters: dict[str, list[FunctionType]] = {}
    found: list[FunctionType] = []
    waiting: list[FunctionType] = []
    held = {n: v for n, v in getattr(instance, "__dict__", {}).items() if inspect.isfunction(v)}
    for kind in kinds:
        own = [held, *(vars(base) for base in kind.__mro__ if _is_users(base))]
        for name, value in (item for attributes in own for item in attributes.items()):
            methods.setdefault(name, []).extend(_functions_in(value))
            if isinstance(value, property):
                setters.setdefault(name, []).extend(_functions_in(value.fset))
        # One that is overridden runs only if it is named, as after `super()`.
        for name in entries:
            waiting += _functions_in(next((each[name] for each in own if name in each), None))
    while waiting:
        if (function := waiting.pop()) in found:
            continue
        found.append(function)
        for name in sorted(attributes_assigned_by(function)):
            waiting += setters.get(name, ())
        for name in sorted(names_in(function) - set(skipped)):
            waiting += methods.get(name, ())
            helper = function.__globals__.get(name)
            if inspect.isfunction(helper) and helper.__module__ == function.__module__:
                waiting += _functions_in(helper)
    return found


def names_in(*functions: Any) -> set[str]:
    """The attributes and globals that they name."""
    return {name for code in _codes(functions) for name in code.co_names}


def attributes_assigned_by(*functions: Any) -> set[str]:
    """On whichever object."""
    return {i.argval for i in _instructions(functions) if i.opname in ("STORE_ATTR", "DELETE_ATTR")}


def guards_in(*functions: Any) -> set[str]:
    """The attributes that they both read and assign, as a flag for doing something once is."""
    read = {i.argval for i in _instructions(functions) if i.opname == "LOAD_ATTR"}
    return read & attributes_assigned_by(*functions)


def keys_assigned_by(*functions: Any) -> set[str]:
    """The literal keys in lines like `table["key"] = value` and `table["key"] += value`."""
    keys = set()
    for before, instruction in pairwise(_instructions(functions)):
        if before.opname == "LOAD_CONST" and instruction.opname in ("STORE_SUBSCR", "COPY"):
            keys.add(str(before.argval))
    return keys


def assign_items(*functions: Any) -> bool:
    """Whether one of them has a line like `table[key] = value`."""
    return any(instruction.opname == "STORE_SUBSCR" for instruction in _instructions(functions))


def _is_users(kind: type) -> bool:
    return not is_framework_class(kind) and kind.__module__ not in _STANDARD


def _functions_in(value: Any) -> list[FunctionType]:
    if isinstance(value, property):
        return _functions_in(value.fget)
    if isinstance(value, cached_property):
        return _functions_in(value.func)
    if not callable(value) and not isinstance(value, classmethod):
        return []
    inner = inspect.unwrap(value)
    return [inner] if inspect.isfunction(inner) else []


def _codes(functions: Iterable[Any]) -> Iterator[CodeType]:
    """With those of inner functions, lambdas and comprehensions."""
    for function in functions:
        code = function if isinstance(function, CodeType) else None
        if code := code or getattr(inspect.unwrap(function), "__code__", None):
            yield code
            yield from _codes(part for part in code.co_consts if isinstance(part, CodeType))


def _instructions(functions: Iterable[Any]) -> Iterator[dis.Instruction]:
    for code in _codes(functions):
        yield from dis.get_instructions(code)
