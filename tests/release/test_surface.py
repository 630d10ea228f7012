"""A later version may add to the release's commands, flags, names and keys, but never lose one."""

import json
import re

import pytest
from click.testing import CliRunner
from support import release

import hpcmap
from hpcmap.cli.main import cli

RELEASED = json.loads((release.STORED / "surface.json").read_text())


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_commands_keep_their_flags(command):
    flags, released = release.commands()[command], RELEASED["commands"][command]
    for word, old in released.items():
        new = flags[word]
        assert new["takes"] == old["takes"] and new["required"] <= old["required"], word
        assert not new["choices"] or set() < set(old["choices"]) <= set(new["choices"]), word
    assert not [word for word in flags.keys() - released.keys() if flags[word]["required"]]


def test_public_names_remain():
    assert set(RELEASED["names"]) <= set(hpcmap.__all__)
    assert all(getattr(hpcmap, name) for name in RELEASED["names"])
    assert issubclass(hpcmap.InputError, ValueError)


@pytest.mark.parametrize("function", RELEASED["signatures"])
def test_every_released_call_still_binds(function):
    old, new = RELEASED["signatures"][function], release.signatures()[function]
    positional = [parameter for parameter in old if parameter[1] == "POSITIONAL_OR_KEYWORD"]
    assert new[: len(positional)] == positional
    assert [parameter for parameter in old if parameter not in new] == []
    assert not [added for added in new if added not in old and re.search("_empty", added[2])]


def test_options_keep_their_defaults():
    options = hpcmap.make_maps(*release.DEFAULT_MAPS["litebird_sim"]).summary["options"]
    assert RELEASED["default options"].items() <= options.items()


def test_plan_keeps_its_keys():
    run = CliRunner().invoke(cli, ["plan", str(release.STORED / "tod"), "--nside=2", "--json"])
    assert release.keys_of(RELEASED["plan"]) <= release.keys_of(json.loads(run.stdout))
