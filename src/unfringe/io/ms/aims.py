"""Where a Measurement Set says that the dishes point.

POINTING is the record of each dish. CASA's phaseshift and fixvis change PHASE_DIR alone, and so
leave the first direction of a field in REFERENCE_DIR and DELAY_DIR.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from unfringe.io.files import PathLike
from unfringe.io.ms.tables import FRAMES, direction_frame, open_table
from unfringe.io.radio.aims import Stated, covering, with_aim
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation

#: At most this many rows of POINTING are read for a field; a real table has millions.
_SAMPLED = 200


def _recorded(path: PathLike, main: Any, field: int) -> Stated | None:
    """The rows of POINTING for one antenna of this field, if they are in RA and Dec.

    The table does not name fields. A row that spans another field too says nothing of this one.
    """
    with suppress(UnfringeError), open_table(path, "POINTING") as table:  # it may be absent
        if not table.nrows() or (frame := direction_frame(table, "DIRECTION", 0)) not in FRAMES:
            return None
        ours, first = main.getcol("FIELD_ID") == field, main.getcol("ANTENNA1")
        antenna, time = first[ours.argmax()], main.getcol("TIME")
        rows = np.flatnonzero(table.getcol("ANTENNA_ID") == antenna)
        spans = table.getcol("TIME")[rows], table.getcol("INTERVAL")[rows]
        own, other = (covering(*spans, time[one & (first == antenna)]) for one in (ours, ~ours))
        rows = rows[own & ~other]
        cells = [
            table.getcell("DIRECTION", row) for row in rows[:: len(rows) // _SAMPLED + 1].tolist()
        ]
        return Stated("POINTING", np.array([cell[0] for cell in cells]), FRAMES[frame])
    return None


def aimed(seen: Observation, path: PathLike, main: Any, field: int) -> Observation:
    """The observation with the aim of this field. `main` is the open main table."""
    with open_table(path, "FIELD") as table:
        planned = [
            Stated(column, table.getcell(column, field)[0], FRAMES[frame])
            for column in ("REFERENCE_DIR", "DELAY_DIR")
            if table.iscelldefined(column, field)
            and (frame := direction_frame(table, column, field)) in FRAMES
        ]
    return with_aim(seen, _recorded(path, main, field), planned)
