"""The names that a STEP file gives its faces and its bodies.

gmsh reads those of products alone. But it reads the colours of all, through any assembly. So it
gets a copy of the file in which each name is a colour.
"""

import itertools
import re
from pathlib import Path

#: A colour has so many levels of each channel, which stay apart when gmsh rounds them.
_LEVELS = 32
_KINDS = b"ADVANCED_FACE|FACE_SURFACE|MANIFOLD_SOLID_BREP|BREP_WITH_VOIDS"
_NAMED = rb"#(\d+)\s*=\s*(%s)\s*\(\s*'((?:[^']|'')*)'" % _KINDS
_OLD_STYLES = rb"(#\d+\s*=\s*)(?:OVER_RIDING_)?STYLED_ITEM\s*\((?:'[^']*'|[^;'])*;"
_STYLE = (
    "COLOUR_RGB('',{colour})",
    "FILL_AREA_STYLE_COLOUR('',#{last})",
    "FILL_AREA_STYLE('',(#{last}))",
    "SURFACE_STYLE_FILL_AREA(#{last})",
    "SURFACE_SIDE_STYLE('',(#{last}))",
    "SURFACE_STYLE_USAGE(.BOTH.,#{last})",
    "PRESENTATION_STYLE_ASSIGNMENT((#{last}))",
    "STYLED_ITEM('',(#{last}),#{item})",
)
#: What programs write where there is no name.
MADE_UP = r"(?i)none|unknown|shapes|solid|face|shell|compound|[\d#:]+|open cascade .*|=>.*"


def paint_names(source: Path, copy: Path) -> list[tuple[int, str]]:
    """Write the copy, unless there are no names, and return the dimension and text of each name."""
    data = source.read_bytes()
    items = [
        (int(number), (2 if b"FACE" in kind else 3, _decoded(text)))
        for number, kind, text in re.findall(_NAMED, data)
    ]
    items = [item for item in items if item[1][1] and not re.fullmatch(MADE_UP, item[1][1])]
    codes = {name: k for k, name in enumerate(dict.fromkeys(name for _, name in items), start=1)}
    if not 0 < len(codes) < _LEVELS**3 or b"ENDSEC" not in data:
        return []
    numbers = itertools.count(1 + max(map(int, re.findall(rb"#(\d+)\s*=", data))))
    lines = []
    for item, name in items:
        levels = (codes[name] // _LEVELS**k % _LEVELS for k in range(3))
        colour = ",".join(f"{level / (_LEVELS - 1):.6f}" for level in levels)
        for entity, number in zip(_STYLE, numbers, strict=False):
            lines.append(f"#{number}={entity.format(colour=colour, last=number - 1, item=item)};\n")
    head, end, tail = re.sub(_OLD_STYLES, rb"\1COLOUR();", data).rpartition(b"ENDSEC")
    copy.write_bytes(head + "".join(lines).encode() + end + tail)
    return list(codes)


def name_of_colour(names: list[tuple[int, str]], dim: int, colour: tuple[int, ...]) -> str:
    """Return the name of an entity that gmsh gives a colour, if it has one."""
    *channels, opacity = colour
    code = sum(round(c / 255 * (_LEVELS - 1)) * _LEVELS**k for k, c in enumerate(channels))
    own_dim, name = names[code - 1] if opacity and 0 < code <= len(names) else (dim, "")
    return name if own_dim == dim else ""  # A face inherits the colour of its body.


def _decoded(text: bytes) -> str:
    """Undo STEP's line breaks, doubled quotes and escapes."""
    plain = re.sub(r"[\r\n]", "", text.decode(errors="replace")).replace("''", "'")
    plain = re.sub(r"\\X\\([0-9A-F]{2})", lambda m: chr(int(m[1], 16)), plain)
    wide = r"\\X2\\((?:[0-9A-F]{4})+)\\X0\\"
    return re.sub(wide, lambda m: bytes.fromhex(m[1]).decode("utf-16-be", "replace"), plain).strip()
