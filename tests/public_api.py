"""List the public interface as text, and find what a later one would break.

At each release, save the output of `python -m tests.public_api` as `stored/api-<version>.txt`.
A line is a kind, a dotted name, and then a signature or a second name.
"""

import importlib
import inspect
import pkgutil
import re
from inspect import Parameter

import numpy as np
from sklearn.base import BaseEstimator

import sktucker

POSITIONAL = Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD
VARIADIC = Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD


def is_ours(value):
    return getattr(value, "__module__", "").partition(".")[0] == "sktucker"


def signature_of(owner, name):
    """As a caller sees it: without annotations, and without `self`."""
    value = getattr(owner, name)
    parameters = [
        p.replace(annotation=p.empty) for p in inspect.signature(value).parameters.values()
    ]
    takes_self = kind_of(owner, name) == "method"
    return inspect.Signature(parameters[takes_self:])


def kind_of(owner, name):
    value = getattr(owner, name)
    if inspect.ismodule(value):
        return "module"
    if inspect.isclass(value):
        return "class"
    if inspect.ismodule(owner):
        return "function" if callable(value) else "attribute"
    stored = inspect.getattr_static(owner, name)
    if isinstance(stored, classmethod | staticmethod | property):
        return type(stored).__name__
    return "method" if callable(value) else "attribute"


def _line(owner, name, path):
    kind = kind_of(owner, name)
    called = kind not in ("module", "attribute", "property")
    if kind == "class" and not is_ours(getattr(owner, name).__init__):
        called = False  # The signature is the base class's to change.
    signature = str(signature_of(owner, name)) if called else ""
    return f"{kind} {path}" + re.sub(r"<class '([\w.]+)'>", r"\1", signature)


def _members(cls, path):
    for name in dir(cls):
        if name.startswith("_"):
            continue
        definer = next(base for base in cls.__mro__ if name in vars(base))
        if is_ours(definer) and not re.fullmatch(r"set_\w+_request", name):
            yield _line(cls, name, f"{path}.{name}")
        elif issubclass(cls, BaseEstimator):  # The signature is scikit-learn's to change.
            yield f"inherited {path}.{name}"
    for base in cls.__bases__:
        if base.__module__.startswith("sparse."):
            yield f"subclass {path} sparse.{base.__name__}"


def describe():
    found = [module.name for module in pkgutil.walk_packages(sktucker.__path__, "sktucker.")]
    first_paths = {}
    yield "attribute sktucker.__version__"
    for module in map(importlib.import_module, ["sktucker", *(m for m in found if "._" not in m)]):
        yield f"module {module.__name__}"
        own = [n for n, v in vars(module).items() if getattr(v, "__module__", 0) == module.__name__]
        for name in getattr(module, "__all__", [n for n in own if not n.startswith("_")]):
            path, value = f"{module.__name__}.{name}", getattr(module, name)
            if hasattr(module, "__all__"):
                yield f"exported {path}"
            if inspect.ismodule(value):
                continue
            if first_paths.setdefault(id(value), path) != path:
                yield f"alias {path} {first_paths[id(value)]}"
                continue
            yield _line(module, name, path)
            if inspect.isclass(value):
                yield from _members(value, path)


def parse_signature(text):
    return inspect.signature(eval(f"lambda {text[1:-1]}: None", {"numpy": np}))


def broken_calls(old, new):
    """Why some call that fits the old signature would now fail or mean something else."""
    old, new = old.parameters, new.parameters
    for position, (name, before) in enumerate(old.items()):
        after = new.get(name)
        if after is None:
            yield f"{name} is gone"
            continue
        widened = after.kind == Parameter.POSITIONAL_OR_KEYWORD and before.kind not in VARIADIC
        if after.kind != before.kind and not widened:
            yield f"{name} is now {after.kind.description}"
        elif before.kind in (*POSITIONAL, VARIADIC[0]) and list(new).index(name) != position:
            yield f"{name} has moved"
        if before.default is not before.empty and repr(after.default) != repr(before.default):
            yield f"{name} has another default"
    for name, added in new.items():
        if name not in old and added.default is added.empty and added.kind not in VARIADIC:
            yield f"{name} is new and required"


def broken_promises(line):
    """What the installed package does not keep of one line of `describe`."""
    kind, path, rest = re.fullmatch(r"(\w+) ([\w.]+) ?(.*)", line).groups()
    try:
        value = importlib.import_module(path) if kind == "module" else pkgutil.resolve_name(path)
    except (AttributeError, ImportError):
        return ["is gone"]
    if kind in ("module", "inherited"):
        return []
    if kind == "alias":
        return [] if value is pkgutil.resolve_name(rest) else [f"is not {rest}"]
    if kind == "subclass":
        return [] if issubclass(value, pkgutil.resolve_name(rest)) else [f"is not a {rest}"]
    parent, _, name = path.rpartition(".")
    owner = pkgutil.resolve_name(parent)
    if kind == "exported":
        return [] if name in owner.__all__ else ["is not in __all__"]
    if kind_of(owner, name) != kind:
        return [f"is now a {kind_of(owner, name)}"]
    return list(broken_calls(parse_signature(rest), signature_of(owner, name))) if rest else []


if __name__ == "__main__":
    print(*describe(), sep="\n")
