"""The unit of length that a STEP or IGES file declares. OpenCASCADE reads both in millimetres."""

import re
from pathlib import Path

from basix_pyramid._errors import MeshError

#: The units that a part can be meshed in, and the millimetres in each.
UNITS = {"m": 1000.0, "cm": 10.0, "mm": 1.0, "in": 25.4, "ft": 304.8}

_SPELT = {"m": "metres", "in": "inches", "ft": "feet"}
_STEP_PREFIXES = {"": "m", "CENTI": "cm", "MILLI": "mm", "MICRO": "µm", "KILO": "km"}
_STEP_NAMES = {"INCH": "in", "FOOT": "ft", "MILLIMET": "mm", "CENTIMET": "cm", "MET": "m"}
_IGES_FLAGS = {1: "in", 2: "mm", 4: "ft", 5: "miles", 6: "m", 7: "km", 8: "mils", 9: "µm", 10: "cm"}


def choose_unit(path: Path, unit: str | None, warnings: list[str] | None) -> str | None:
    """Return the unit to mesh a part in, or None if its file has only numbers.

    A file that is not in millimetres is ambiguous if `unit` is None: the user's data may be in
    either unit. That is an error, unless there is a list of `warnings` to report it in.
    """
    suffix = path.suffix.lower()
    if suffix in (".step", ".stp"):
        declared = _of_step(path.read_text("latin-1"))
    elif suffix in (".iges", ".igs"):
        declared = _of_iges(path.read_text("latin-1"))
    elif unit is None:
        return None
    else:
        raise MeshError(f"only STEP and IGES files have a unit that can be turned into {unit}")
    if unit is None and (others := sorted(declared - {"mm"})):
        spelt = " and ".join(_SPELT.get(other, other) for other in others)
        choices = " or ".join(f"--unit {u}" for u in [*others, "mm"] if u in UNITS)
        if warnings is None:
            raise MeshError(
                f"its lengths are in {spelt}, so the unit of your data is ambiguous: give {choices}"
            )
        warnings.append(f"the file's lengths are in {spelt}, and are shown in mm: give {choices}")
    return unit or "mm"


def describe_unit(unit: str | None) -> str:
    """Say what the lengths of a result are."""
    return f"lengths are in {unit}" if unit else "lengths are the file's numbers"


def _of_step(text: str) -> set[str]:
    """Each product has a context, which lists its units. Others serve only to define those."""
    text = re.sub(r"\s", "", text).upper()
    assigned = ",".join(re.findall(r"GLOBAL_UNIT_ASSIGNED_CONTEXT\(\(([^)]*)", text)).split(",")
    found = set()
    for number, entity in re.findall(r"(#\d+)=\(([^;]*LENGTH_UNIT\([^;]*);", text):
        if number not in assigned:
            continue
        if named := re.search(r"CONVERSION_BASED_UNIT\('([^']*)'", entity):
            known = (unit for start, unit in _STEP_NAMES.items() if named[1].startswith(start))
            found.add(next(known, named[1].lower()))
        elif si := re.search(r"SI_UNIT\((?:\.(\w+)\.|\$)", entity):
            found.add(_STEP_PREFIXES.get(si[1] or "", f"{si[1]}metres".lower()))
    return found


def _of_iges(text: str) -> set[str]:
    """The 14th parameter of the global section is a flag. If that is 3, the 15th is a name."""
    rest = "".join(line[:72] for line in text.splitlines() if line[72:73] == "G")
    comma = rest[2] if rest.startswith("1H") else ","
    parameters: list[str] = []
    while len(parameters) < 15:
        # A string is its length, an H, and its characters.
        start = re.match(r" *(\d+)H", rest)
        length = start.end() + int(start[1]) if start else 0
        tail, _, after = rest[length:].partition(comma)
        parameters.append(rest[start.end() : length] if start else tail.strip())
        rest = after
    flag = int(parameters[13]) if parameters[13].isdigit() else 1
    return {_IGES_FLAGS.get(flag, parameters[14].lower())}
