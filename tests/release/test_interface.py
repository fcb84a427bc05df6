"""Every command, flag and Python name of each release is still there, and takes the arguments that it took."""

import importlib
import inspect
import pkgutil

import pytest
from helpers import cli, python
from release.stored import FIRST, RELEASES, stored

from chordnet import aliases


def cases(part):
    return [(release, key) for release in RELEASES for key in stored(release, "interface.json")[part]]


@pytest.mark.parametrize(("release", "command"), cases("flags"))
def test_flags(release, command, capsys):
    with pytest.raises(SystemExit):
        cli(command, "--help")
    words = capsys.readouterr().out.replace(",", " ").split()
    assert set(stored(release, "interface.json")["flags"][command].split()) <= set(words)


def words_of(described):
    return described.strip("()").replace(",", " ").split()


def assert_takes(function, described):
    """The old call binds with all its arguments and with the required ones alone, each in its old place."""
    signature = inspect.signature(function)
    words = words_of(described)
    star = next((place for place, word in enumerate(words) if word.startswith("*")), len(words))
    positional = words[:star]
    keywords = [word for word in words[star:] if not word.startswith("*")]

    names = [word.rstrip("=") for word in positional]
    given = list(signature.parameters)[: len(names)]
    receiver = 1 if names and names[0] in ("self", "cls", "_cls") else 0
    assert given[receiver:] == names[receiver:], function

    signature.bind(*positional, **{word.rstrip("="): None for word in keywords})
    required = [word for word in positional if not word.endswith("=")]
    signature.bind(*required, **{word: None for word in keywords if not word.endswith("=")})


def assert_has_member(kind, name, described=""):
    if name in getattr(kind, "__dataclass_fields__", ()):
        return
    member = getattr(kind, name)
    if described:
        assert_takes(member, described)


@pytest.mark.parametrize(("release", "module"), cases("names"))
def test_names_import_from_their_old_paths(release, module):
    for name, described in stored(release, "interface.json")["names"][module].items():
        value = getattr(importlib.import_module(module), name)
        if isinstance(described, dict):
            for member, parameters in described.items():
                assert_has_member(value, member, parameters)
        elif not described.startswith("("):
            for member in described.split():
                assert_has_member(value, member)
        elif release == FIRST:  # only the parameters' names were stored
            old = words_of(described)
            assert list(inspect.signature(value).parameters)[: len(old)] == old, name
        else:
            assert_takes(value, described)


@pytest.mark.parametrize(("old", "new"), aliases.ALIASES.items())
def test_every_alias_leads_to_what_it_names(old, new):
    module, _, name = new.partition(":")
    owner, _, member = name.partition(".")
    if member:
        assert_has_member(pkgutil.resolve_name(f"chordnet.{module}:{owner}"), member)
        return

    target = pkgutil.resolve_name(f"chordnet.{module}:{name}")
    if ":" in old:
        assert pkgutil.resolve_name(f"chordnet.{old}") is target
        return

    moved = importlib.import_module(f"chordnet.{old}")
    brought_along = [name for name in vars(target) if name[0] != "_" and f"{old}:{name}" not in aliases.ALIASES]
    for name in brought_along:
        assert inspect.ismodule(getattr(target, name)) or getattr(moved, name) is getattr(target, name)


def test_an_old_module_is_an_attribute_of_its_package():
    code = "import chordnet.io; print(chordnet.io.audio.read_audio.__module__)"
    assert python(code).strip() == "chordnet.io.sound.audio"
