"""CASA's virtual models, which setjy, ft and tclean leave, and which outrank MODEL_DATA.

A keyword definedmodel_field_N, of the main table or of SOURCE, names the keyword that holds the
model of field N. Several fields may share one.
"""

from contextlib import suppress
from pathlib import Path

from unfringe.io.ms.tables import open_table
from unfringe.model.errors import UnfringeError

_POINTER = "definedmodel_field_"


def _pointers(path: Path, part: str) -> dict[str, str]:
    with suppress(UnfringeError), open_table(path, part) as table:  # SOURCE is optional
        return {key: table.getkeyword(key) for key in table.keywordnames() if _POINTER in key}
    return {}


def drop_virtual_models(path: Path, fields: list[int]) -> tuple[str, ...]:
    """Remove those of these fields, as delmod would. Returns a note if there were any."""
    wanted, dropped = {f"{_POINTER}{field}" for field in fields}, False
    for part in ("", "SOURCE"):
        pointers = _pointers(path, part)
        if gone := wanted & set(pointers):
            shared = {model for key, model in pointers.items() if key not in gone}
            with open_table(path, part, writable=True) as table:
                models = ({pointers[key] for key in gone} - shared) & set(table.keywordnames())
                for key in (*gone, *models):
                    table.removekeyword(key)
            dropped = True
    note = (
        "CASA's virtual model of this field would hide MODEL_DATA, and is removed, for all its "
        "spectral windows."
    )
    return (note,) * dropped
