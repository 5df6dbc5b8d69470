"""What a program written against a release relies on.

Each `stored/interface-N.json` is `interface()` of a release, written by running this file there.
Never regenerate one; a later release adds its own.
"""

import dataclasses
import inspect
import json
from pathlib import Path

import pytest

import unfringe
from unfringe.cli.main import app
from unfringe.methods.table import METHODS
from unfringe.model.settings import Settings

STORED = sorted((Path(__file__).parent / "stored").glob("interface-*.json"))
COMMANDS = ("demo", "info", "image", "fit", "flux", "simulate", "compare", "predict", "reproduce")


def parameters(function):
    """Each as "name kind default", in order. A required one has no default."""
    return [
        f"{one.name} {one.kind.name}" + ("" if one.default is one.empty else f" {one.default!r}")
        for one in inspect.signature(function).parameters.values()
    ]


def interface():
    calls, names = {}, {"unfringe": list(unfringe.__all__), "methods": list(METHODS)}
    for name in unfringe.__all__:
        thing = getattr(unfringe, name)
        if inspect.isfunction(thing):
            calls[name] = parameters(thing)
        elif dataclasses.is_dataclass(thing):
            calls[name] = parameters(thing)
            names[name] = [member for member in dir(thing) if not member.startswith("_")]
            names[name] += [field.name for field in dataclasses.fields(thing)]
            for member in names[name]:
                if inspect.isfunction(method := getattr(thing, member, None)):
                    calls[f"{name}.{member}"] = parameters(method)
    found = unfringe.basis_pursuit([[1.0]], [1.0])
    names["basis_pursuit()"] = [field.name for field in dataclasses.fields(found)]
    names["image(**options)"] = [field.name for field in dataclasses.fields(Settings)]
    for command in COMMANDS:
        arguments = app[command].assemble_argument_collection(
            default_parameter=app.default_parameter
        )
        names[f"unfringe {command}"] = [
            flag for one in arguments for flag in one.names if flag.startswith("-")
        ]
        calls[f"unfringe {command}"] = [
            one for one in parameters(app[command].default_command) if "POSITIONAL" in one
        ]
    return {"calls": calls, "names": {key: sorted(set(one)) for key, one in names.items()}}


def broken(old, new):
    """The parameters for which a call that fitted `old` would fail under `new`, or differ."""
    by_position = [one for one in old if "POSITIONAL" in one]
    moved = [one for index, one in enumerate(by_position) if new[index : index + 1] != [one]]
    required = [one for one in new if len(one.split()) == 2 and "VAR_" not in one]
    return {*moved, *(set(old) - set(new)), *(set(required) - set(old))}


@pytest.fixture(scope="module", params=STORED, ids=lambda path: path.stem)
def both(request):
    return json.loads(request.param.read_text("utf-8")), interface()


def test_every_released_name_field_method_and_flag_is_still_there(both):
    released, today = (one["names"] for one in both)
    assert "--pixel" in released["unfringe image"] and "chi2" in released["Result"]
    lost = {key: set(names) - set(today.get(key, ())) for key, names in released.items()}
    assert not {key: names for key, names in lost.items() if names}


def test_every_released_call_still_means_the_same(both):
    released, today = (one["calls"] for one in both)
    faults = {name: broken(old, today.get(name, [])) for name, old in released.items()}
    assert not {name: fault for name, fault in faults.items() if fault}


@pytest.mark.parametrize(
    ("new", "allowed"),
    [
        (lambda a, b=1, d=0, *, e=0, c=2: 0, True),
        (lambda a, d=0, b=1, *, c=2: 0, False),
        (lambda a, b=5, *, c=2: 0, False),
        (lambda a, b=1, *, c=2, d: 0, False),
        (lambda a, b=1: 0, False),
    ],
)
def test_only_new_optional_arguments_pass_for_compatible(new, allowed):
    assert bool(broken(parameters(lambda a, b=1, *, c=2: 0), parameters(new))) != allowed


if __name__ == "__main__":
    parts = (
        f'"{part}": {{\n'
        + ",\n".join(f" {json.dumps(key)}: {json.dumps(one)}" for key, one in entries.items())
        for part, entries in interface().items()
    )
    print("{" + "\n},\n".join(parts) + "\n}}")
