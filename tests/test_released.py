"""A program that was written against a release keeps working."""

import functools

import interface
import pytest
from helpers import DATA, ROOT

lines = functools.cache(interface.lines)
#: The promises that were broken on purpose, and how `CHANGELOG.md` states each upgrade step.
UPGRADE_STEPS = {"poisson.solve(estimate=False)": "`estimate=False`"}


@pytest.mark.parametrize("release", sorted((DATA / "released").glob("*.txt")), ids=lambda p: p.stem)
def test_names_parameters_flags_and_json_keys_are_still_there(release):
    promised, offered = set(release.read_text().splitlines()), set(lines())
    for line in offered - promised:
        name, _, parameter = line.partition("(")
        assert not (name in promised and parameter.endswith("must be given")), line
    # A parameter that had to be given may have got a default.
    defaults = {f"{line.partition('=')[0]}) must be given" for line in offered if "=" in line}
    assert sorted(promised - offered - defaults - UPGRADE_STEPS.keys()) == []


def test_changelog_has_each_upgrade_step():
    changelog = (ROOT / "CHANGELOG.md").read_text()
    assert [step for step in UPGRADE_STEPS.values() if step not in changelog] == []
