"""Copies a model with what its functions refer to, so that later changes to the user's objects do not reach it."""

import copy
import importlib.util
import sys
import sysconfig
import types
from functools import cache
from typing import Any

from .model_state import names_used, reachable_objects

_INSTALLED = tuple({sysconfig.get_path(kind) for kind in ("stdlib", "platstdlib", "purelib", "platlib")})


def snapshot(model: Any) -> tuple[Any, bool]:
    """Return a copy, and whether it is sealed: it was copied whole, and runs only the code of installed libraries.

    A user's own code may read a class attribute, a module or a file, which no copy holds.
    """
    parts = reachable_objects(model)
    functions = [part for part in parts if isinstance(part, types.FunctionType) and not _is_installed(part)]
    # `deepcopy` shares functions, unless its memo already holds their copies.
    memo: dict[int, Any] = {id(function): _blank_copy(function) for function in functions}
    failures = []

    def copied(value: Any) -> Any:
        if isinstance(value, types.ModuleType):
            return value
        known = set(memo)
        try:
            return _copy_module().deepcopy(value, memo)
        except Exception as error:  # A lock, an open file or a handle into a library cannot be copied.
            failures.append(error)
            for unfinished in set(memo) - known:
                del memo[unfinished]
            return value

    for function in functions:
        twin = memo[id(function)]
        twin.__defaults__, twin.__kwdefaults__ = copied(function.__defaults__), copied(function.__kwdefaults__)
        vars(twin).update(copied(vars(function)))
        for cell, new in zip(function.__closure__ or (), twin.__closure__ or (), strict=True):
            if cell != types.CellType():
                new.cell_contents = copied(cell.cell_contents)
        for name in names_used(function.__code__) & function.__globals__.keys():
            twin.__globals__[name] = copied(function.__globals__[name])
    twin = copied(model)
    return twin, not failures and all(map(_is_installed, parts))


@cache
def _copy_module() -> Any:
    """Return `copy`, or an instance of our own in which `deepcopy` looks for functions in its memo.

    Newer Pythons return a function before they look there, so a copy would still read the user's variables.
    """
    if not hasattr(copy, "_atomic_types") or not (spec := copy.__spec__) or not spec.loader:
        return copy
    own: Any = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(own)
    own._atomic_types = own._atomic_types - {types.FunctionType}
    own._deepcopy_dispatch[types.FunctionType] = lambda function, _: function
    return own


def _blank_copy(function: types.FunctionType) -> types.FunctionType:
    cells = tuple(types.CellType() for _ in function.__closure__ or ())
    return types.FunctionType(function.__code__, dict(function.__globals__), function.__name__, None, cells)


def _is_installed(part: Any) -> bool:
    """Tell whether the function, or the object's class, comes from Python, this package or an installed one."""
    name = part.__module__ if isinstance(part, types.FunctionType) else type(part).__module__
    if name in sys.builtin_module_names or str(name).startswith("jaxcredal."):
        return True
    return name != "__main__" and str(getattr(sys.modules.get(name), "__file__", "")).startswith(_INSTALLED)
