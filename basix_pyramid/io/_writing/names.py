"""Names as the formats of written files can hold them."""

import re
from collections.abc import Sequence

from basix_pyramid._backend.parallel import warn
from basix_pyramid._errors import InputError
from basix_pyramid._messages import free_name, listing

#: What neither XML nor a line of text can hold.
_CONTROL_CHARACTERS = "\x00-\x1f\ud800-\udfff\ufffe\uffff"


def check_name(name: object) -> None:
    """Refuse a name that the user has chosen, and that no file could hold."""
    if not isinstance(name, str) or not name or re.search(f"[{_CONTROL_CHARACTERS}]", name):
        raise InputError(f"a field cannot have the name {name!r}")


def writable_names(names: Sequence[str], forbidden: str, max_bytes: int | None = None) -> list[str]:
    """Return the names of groups for a file, and warn of those that change.

    Each character that the format lacks becomes an underscore. Names that differ stay different.

    Args:
        names: The names.
        forbidden: The characters that the format lacks, beside control characters.
        max_bytes: The length of a name in UTF-8 beyond which the format cuts it.
    """
    written = {}
    taken = set(names)
    for name in dict.fromkeys(names):
        new = re.sub(f"[{_CONTROL_CHARACTERS}{forbidden}]", "_", name)
        if max_bytes and len(new.encode()) > max_bytes:
            new = new.encode()[: max_bytes - 8].decode(errors="ignore")  # With room for a number.
        written[name] = name if new == name else free_name(new, taken)
        taken.add(written[name])
    if changes := [f"{old!r} as {new!r}" for old, new in written.items() if old != new]:
        warn(f"the format cannot hold the names of some groups, and has {listing(changes)}")
    return [written[name] for name in names]
