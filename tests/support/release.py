"""What a release promises, in a form that can be stored by one version and checked by the next."""

import inspect
import os
import shutil
from pathlib import Path

import hpcmap
from hpcmap.cli.main import cli

TESTS = Path(__file__).parent.parent
STORED = TESTS / "release" / "v0.1.0"
# Inputs that are mapped with every option but Nside at its default.
DEFAULT_MAPS = {
    "native": (STORED / "tod", 2),
    "satellite": (STORED / "survey.toml", 4),
    "ground": (STORED / "ground.toml", 2),
    "toast": (TESTS / "data/toast/satellite", 1),
    "litebird_sim": (TESTS / "data/litebird_sim/stored", 1),
}
PRODUCTS = ("maps", "hits", "cov")
CHECKPOINTED = {"nside": 2, "write": "binned", "dtype": "float64"}


def commands():
    """For each command, its arguments and every spelling of every flag."""
    return {
        name: {
            word: {
                "takes": 0 if getattr(parameter, "is_flag", False) else parameter.nargs,
                "required": parameter.required,
                "choices": sorted(getattr(parameter.type, "choices", [])),
            }
            for parameter in cli.get_command(None, name).params
            for word in (*parameter.opts, *parameter.secondary_opts)
        }
        for name in cli.list_commands(None)
    }


def signatures():
    result = hpcmap.Result
    public = hpcmap.make_maps, hpcmap.Pair, result.gather, result.write
    return {
        function.__qualname__: [
            [parameter.name, parameter.kind.name, repr(parameter.default)]
            for parameter in inspect.signature(function).parameters.values()
        ]
        for function in public
    }


def copy_tod(folder):
    """With the times that the checkpoint knows, which git does not keep."""
    shutil.copytree(STORED / "tod", folder)
    for path in folder.iterdir():
        os.utime(path, (1e9, 1e9))
    return folder


def keys_of(content):
    """The path of every key in nested dictionaries."""
    if not isinstance(content, dict):
        return set()
    return {(key, *rest) for key, value in content.items() for rest in {()} | keys_of(value)}
