"""Find and call the user's own functions, named as `file.py:function` or `module:function`."""

import hashlib
import importlib
import inspect
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from trainables.errors import UserError, did_you_mean, users_line


def find(reference: str) -> Callable[..., Any]:
    source, _, name = reference.rpartition(":")
    os.environ.setdefault("USE_HUB_KERNELS", "0")  # or a factory's transformers would run code from the hub
    with blamed_on(f"Importing {source}"):
        module = _import_file(Path(source)) if source.endswith(".py") else importlib.import_module(source)
    function = getattr(module, name, None)
    if not callable(function):
        members = vars(module).items()
        defined = [key for key, value in members if getattr(value, "__module__", "") == module.__name__]
        hint = did_you_mean(name, defined) if defined else "Define it there."
        raise UserError(f"{source} has no function called {name}. {hint}")
    return function


def call(
    function: Callable[..., Any], title: str, args: Mapping[str, Any], from_data: Mapping[str, Any]
) -> Any:
    """Call with the user's `args`, which it must accept, and any of `from_data` that it asks for by name."""
    parameters = inspect.signature(function).parameters.values()
    named = {p.name: p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    own = [name for name in named if name not in from_data]
    for name in args:
        if name in from_data:
            raise UserError(
                f"{name} is set from the data, so it cannot be an argument of {title}. Remove it."
            )
        if name not in own and not any(p.kind is p.VAR_KEYWORD for p in parameters):
            hint = did_you_mean(name, own) if own else "It takes none."
            raise UserError(f"{title} has no argument called {name}. {hint}")
    for name in own:
        if named[name].default is inspect.Parameter.empty and name not in args:
            offered = f" These are filled in from the data: {', '.join(from_data)}." if from_data else ""
            raise UserError(f"{title} needs the argument {name}. Give it under `args`.{offered}")
    given = {name: _coerced(value, named.get(name)) for name, value in args.items()}
    with blamed_on(title):
        return function(**{name: value for name, value in from_data.items() if name in named}, **given)


def _coerced(value: Any, parameter: inspect.Parameter | None) -> Any:
    """`"32"` and `32.0` are 32, for a parameter whose annotation or default is a number."""
    if parameter is None or not isinstance(value, str | float):
        return value
    kind = type(parameter.default) if parameter.annotation is parameter.empty else parameter.annotation
    if kind not in (int, float, "int", "float"):
        return value
    try:
        number = float(value)
    except ValueError:
        return value
    return int(number) if kind in (int, "int") and number.is_integer() else number


@contextmanager
def blamed_on(title: str) -> Iterator[None]:
    """Turn a failure in the user's code into a message that points to its line."""
    try:
        yield
    except (UserError, MemoryError):
        raise
    except Exception as error:
        place = f" at {line}" if (line := users_line(error)) else ""
        raise UserError(f"{title} failed{place}: {type(error).__name__}: {error}") from error


def _import_file(path: Path) -> ModuleType:
    path = path.expanduser().absolute()
    if not path.is_file():
        raise UserError(f"There is no file {path}. Paths are relative to the file that names them.")
    code = path.read_bytes()
    # A name of its own, so that a file called tuner.py shadows nothing and an edited file is read again.
    name = f"d2p2_factory_{hashlib.sha256(bytes(path) + code).hexdigest()[:16]}"
    if name not in sys.modules:
        if str(path.parent) not in sys.path:
            sys.path.append(str(path.parent))
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        try:
            exec(compile(code, path, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
