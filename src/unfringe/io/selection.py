"""Which targets, windows and channels of a file the user means."""

import re

import numpy as np

from unfringe.model.errors import UnfringeError
from unfringe.model.observation import separation
from unfringe.model.selection import Selection
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED, to_metres

#: For the message about several radio fields.
OR_MOSAIC = ", or --mosaic to image them together"


def pick_indices(text: str | None, count: int, option: str) -> Array:
    """A mask from text such as "0,2" or "4:59", where both ends of a range are included."""
    mask = np.full(count, text is None)
    for part in [] if text is None else str(text).split(","):
        found = re.fullmatch(r"\s*(\d+)\s*(?:[:~-]\s*(\d+)\s*)?", part)
        if not found or not int(found[1]) <= int(found[2] or found[1]):
            raise UnfringeError(
                f"cannot read {option} {text}; give numbers or ranges, as in 0,4:59"
            )
        mask[int(found[1]) : int(found[2] or found[1]) + 1] = True
    return mask


def in_range(wavelengths: Array, text: str | None) -> Array:
    """Which wavelengths lie in a range such as "1.5um:1.7um" or "1GHz:2GHz"."""
    if text is None:
        return np.ones(np.shape(wavelengths), bool)
    if text.count(":") != 1:
        raise UnfringeError(f"cannot read --wavelengths {text}; give a range, as in 1.5um:1.7um")
    low, high = sorted(to_metres(end) for end in text.split(":"))
    return (wavelengths >= low * (1 - 1e-6)) & (wavelengths <= high * (1 + 1e-6))


def pick_channels(frequencies: Array, selection: Selection) -> Array:
    """Which channels of one spectral window the user wants."""
    if not np.all((frequencies > 0) & np.isfinite(frequencies)):
        raise UnfringeError("a channel's frequency is not positive; mend the frequency axis")
    numbered = pick_indices(selection.channels, len(frequencies), "--channels")
    return numbered & in_range(LIGHT_SPEED / frequencies, selection.wavelengths)


class MissingTargetError(UnfringeError):
    """The target is not in this file; another file of the set may have it."""


class OpenTargetError(UnfringeError):
    """There are several `targets`, and none was chosen."""

    targets: tuple[str, ...] = ()


class FieldNumber(str):
    """A target by its number, even if another has that number for a name."""


def same_name(name: str) -> str:
    """A target's name without case, spaces or punctuation."""
    return re.sub(r"[\s_]", "", name).casefold()


def pick_target(names: dict[int, str], wanted: str | None, hint: str = "") -> list[int]:
    """The numbers of the one target to read. Raises, with a list, if the choice is open."""
    if wanted is None:
        found = list(names) if len({same_name(name) for name in names.values()}) <= 1 else []
    elif isinstance(wanted, FieldNumber):
        found = [int(wanted)]
    else:
        found = [n for n, name in names.items() if same_name(name) == same_name(str(wanted))]
        found = found or [n for n in names if str(n) == str(wanted)]
    if not found and names:
        listed = ", ".join(f"'{name}' ({number})" for number, name in names.items())
        way_out = f"pass --target with one of {listed}"
        if wanted is not None:
            raise MissingTargetError(f"it has no target '{wanted}'; {way_out}")
        error = OpenTargetError(f"it holds several targets; {way_out}" + hint)
        error.targets = tuple(dict.fromkeys(names.values()))
        raise error
    return found


def require_one_pointing(centres: dict[int, Array]) -> None:
    """Raise if the fields of one name, given by number, have several phase centres (radians)."""
    first, *others = ((float(ra), float(dec)) for ra, dec in centres.values())
    if any(separation(other, first) > 1e-10 for other in others):
        error = OpenTargetError(
            f"it is a mosaic; pass --mosaic, or --target with one number of {list(centres)}"
        )
        error.targets = tuple(map(FieldNumber, centres))
        raise error
