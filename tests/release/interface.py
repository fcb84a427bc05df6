"""Describes the installed chordnet's commands and Python names, in a form that JSON can hold."""

import argparse
import ast
import functools
import importlib
import inspect
import pkgutil

import chordnet
import chordnet.cli
from chordnet.cli.common import add_command


def parameters(function):
    """Such as ``(model, frames, *, vocabulary=)``, where ``=`` marks a parameter that has a default."""
    words = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.VAR_POSITIONAL:
            words.append(f"*{parameter.name}")
        elif parameter.kind is parameter.VAR_KEYWORD:
            words.append(f"**{parameter.name}")
        else:
            if parameter.kind is parameter.KEYWORD_ONLY and not any(word.startswith("*") for word in words):
                words.append("*")
            words.append(parameter.name if parameter.default is parameter.empty else f"{parameter.name}=")
    return f"({', '.join(words)})"


def _members(kind):
    """A class's own public members. A method has its parameters, and anything else an empty text."""
    members = dict.fromkeys(getattr(kind, "__dataclass_fields__", ()), "")
    for name, value in vars(kind).items():
        if isinstance(value, classmethod | staticmethod) or inspect.isfunction(value):
            members[name] = parameters(getattr(kind, name))
        else:
            members[name] = ""
    return {name: text for name, text in members.items() if name in ("__init__", "__new__") or name[0] != "_"}


def _assigned_names(module):
    """The constants and type aliases that a module defines itself."""
    for statement in ast.parse(inspect.getsource(module)).body:
        if isinstance(statement, ast.Assign | ast.AnnAssign):
            for node in ast.walk(statement):
                if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store) and hasattr(module, node.id):
                    yield node.id


def _names_of(module):
    described = dict.fromkeys([*_assigned_names(module), *getattr(module, "__all__", ())], "")
    for name, value in vars(module).items():
        if getattr(value, "__module__", None) != module.__name__:
            continue
        if inspect.isclass(value):
            described[name] = _members(value)
        elif inspect.isfunction(value) or isinstance(value, functools._lru_cache_wrapper):
            described[name] = parameters(value)
    return {name: text for name, text in described.items() if not name.startswith("_")}


def names():
    """For each module: its functions with their parameters, its classes with their members, and its constants."""
    modules = ["chordnet", *(module.name for module in pkgutil.walk_packages(chordnet.__path__, "chordnet."))]
    return {name: _names_of(importlib.import_module(name)) for name in modules if not name.endswith("__main__")}


def flags():
    """For each command, its flags."""
    commands = argparse.ArgumentParser().add_subparsers()
    found = {}
    for module in chordnet.cli._COMMANDS:
        parser = add_command(commands, module)
        name = module.__name__.rpartition(".")[2]
        found[name] = " ".join(flag for action in parser._actions for flag in action.option_strings)
    return found
