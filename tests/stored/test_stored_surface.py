"""What was written against the first release goes on working. `surface.json` was printed by that release."""

import json
from pathlib import Path

import pytest

from tests.support.surface import REQUIRED, surface

RELEASED = json.loads((Path(__file__).with_name("surface-1") / "surface.json").read_text())
# Left out, each still means what its old default did.
RESPELT_DEFAULTS = {
    "probe --baud",
    "probe --parity",
    "probe --stop-bits",
    "meter profile:points.negative_when",
    "inverter profile:points.negative_when",
}


@pytest.fixture(scope="module")
def today():
    return surface()


@pytest.mark.parametrize("part", RELEASED)
def test_nothing_is_gone(today, part):
    assert RELEASED[part].keys() - today[part].keys() == set()


def positional(signature):
    return [name for name, kind, _ in signature if kind.startswith("POSITIONAL")]


def test_every_call_means_what_it_did(today):
    for name, old in RELEASED["names"].items():
        if old is None:
            continue
        new = today["names"][name]
        assert positional(new)[: len(positional(old))] == positional(old), name
        added = {argument: (kind, default) for argument, kind, default in new}
        for argument, kind, default in old:
            new_kind, new_default = added.pop(argument)

            assert new_kind == kind, (name, argument)
            # A default that is a record may have gained fields.
            assert new_default == default or new_default.startswith(f"{default[:-1]}, "), (name, argument)
        assert all(kind.startswith("VAR") or default != REQUIRED for kind, default in added.values()), name


@pytest.mark.parametrize(("part", "separator"), [("flags", " "), ("keys", ".")])
def test_defaults_and_choices_stand_and_nothing_more_is_required(today, part, separator):
    def parent(name):
        return name.rpartition(separator)[0] or name.partition(":")[0]

    parents = set(map(parent, RELEASED[part]))
    for name, (default, choices) in today[part].items():
        if name in RELEASED[part]:
            old_default, old_choices = RELEASED[part][name]
            assert old_default in (default, REQUIRED) or name in RESPELT_DEFAULTS, name
            assert not choices or (old_choices and set(old_choices) <= set(choices)), name
        elif parent(name) in parents:
            assert default != REQUIRED, name
