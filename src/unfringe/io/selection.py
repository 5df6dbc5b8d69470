"""Which targets, windows and channels of a file the user means."""

import re
from collections.abc import Mapping

import numpy as np

from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Place, separation
from unfringe.model.selection import Selection
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED, to_metres

#: For the message about several radio fields.
OR_MOSAIC = ", or --mosaic to image them together"


def among(numbers: Array, text: str | None, option: str) -> Array:
    """Which numbers are in text such as "0,2" or "4:59". Both ends of a range are included."""
    mask = np.full(np.shape(numbers), text is None)
    for part in [] if text is None else re.split("[,;]", str(text)):
        found = re.fullmatch(r"\s*(\d+)\s*(?:[:~-]\s*(\d+)\s*)?", part)
        if not found or not int(found[1]) <= int(found[2] or found[1]):
            raise UnfringeError(
                f"cannot read {option} {text}; give numbers or ranges, as in 0,4:59"
            )
        mask |= (numbers >= int(found[1])) & (numbers <= int(found[2] or found[1]))
    return mask


def pick_indices(text: str | None, count: int, option: str) -> Array:
    """A mask of so many things, which are numbered from zero."""
    return among(np.arange(count), text, option)


def is_casa_list(text: str | None) -> bool:
    """Whether it gives channels by window, as "0:4~6;50~59,1" does. "1:3" is a range of ours."""
    return bool(re.search(r":[^,]*~|:\s*\d+\s*(;\s*\d+\s*)+(,|$)|\*", str(text or "")))


def _channels_in(frequencies: Array, text: str) -> Array:
    """From one range of numbers, or of frequencies as in "230.1~230.2GHz"."""
    if not (found := re.fullmatch(r"([\d.]+)([kMG]?Hz)?~([\d.]+)([kMG]?Hz)", text)):
        return pick_indices(text, len(frequencies), "")
    ends = f"{found[1]}{found[2] or found[4]}", f"{found[3]}{found[4]}"
    low, high = sorted(LIGHT_SPEED / to_metres(end) for end in ends)
    return (frequencies >= low * (1 - 1e-12)) & (frequencies <= high * (1 + 1e-12))


def _listed_channels(text: str, window: int, frequencies: Array) -> Array:
    """Those of this window in a list of CASA's."""
    mask = np.zeros(len(frequencies), bool)
    try:
        for part in text.replace(" ", "").split(","):
            windows, colon, ranges = part.partition(":")
            chosen = among(np.array(window), None if windows == "*" else windows, "")
            for one in ranges.split(";"):
                mask |= chosen & (_channels_in(frequencies, one) if colon else True)
    except UnfringeError:
        raise UnfringeError(
            f"cannot read the channels {text}; give windows and their channels, as in "
            "'0:4~6;50~59,1' or '*:230.1~230.2GHz'"
        ) from None
    return mask


def whole_windows(text: str | None) -> str | None:
    """--spw without its lists of channels."""
    if not is_casa_list(text):
        return text
    windows = [part.partition(":")[0].strip() for part in str(text).split(",")]
    return None if "*" in windows else ",".join(windows)


def date_range(text: str | None) -> tuple[float, float]:
    """In MJD. A date stands for its whole day, and may have a time, as in 2016-06-01T04:30."""
    if text is None:
        return -np.inf, np.inf
    ends = re.split(r"~|:(?=\s*\d{4})", str(text))

    def moment(end: str, last: bool) -> float:
        if not re.search("[-/]", end):
            return float(end) + (last and ends[0] == ends[-1])
        spelled = end.strip().replace("/", "-", 2).replace("/", "T")  # CASA has only slashes
        stated = np.datetime64(spelled, "s")
        days = (stated - np.datetime64("1858-11-17")) / np.timedelta64(1, "D")
        return float(days) + (last and "T" not in spelled)

    try:
        first, last = ends if ends[1:] else ends * 2
        return moment(first, False), moment(last, True)
    except ValueError:
        raise UnfringeError(
            f"cannot read --dates {text}; give a range, as in 57540:57570 or 2016-06-01:2016-06-30"
        ) from None


def in_range(wavelengths: Array, text: str | None) -> Array:
    """Which wavelengths lie in a range such as "1.5um:1.7um" or "1GHz:2GHz"."""
    if text is None:
        return np.ones(np.shape(wavelengths), bool)
    if text.count(":") != 1:
        raise UnfringeError(f"cannot read --wavelengths {text}; give a range, as in 1.5um:1.7um")
    low, high = sorted(to_metres(end) for end in text.split(":"))
    return (wavelengths >= low * (1 - 1e-6)) & (wavelengths <= high * (1 + 1e-6))


def pick_channels(window: int, frequencies: Array, selection: Selection) -> Array:
    """Which channels of the spectral window of this number the user wants."""
    if is_casa_list(selection.spw):
        listed = _listed_channels(str(selection.spw), window, frequencies)
    else:
        listed = np.full(len(frequencies), among(np.array(window), selection.spw, "--spw"))
    if not listed.any():
        return listed
    if not np.all((frequencies > 0) & np.isfinite(frequencies)):
        raise UnfringeError("a channel's frequency is not positive; mend the frequency axis")
    numbered = pick_indices(selection.channels, len(frequencies), "--channels")
    return listed & numbered & in_range(LIGHT_SPEED / frequencies, selection.wavelengths)


class MissingTargetError(UnfringeError):
    """The target is not in this file; another file of the set may have it."""


class NothingSelectedError(UnfringeError):
    """The selection leaves nothing of this field; another field or file may have some."""

    @classmethod
    def of_channels(cls) -> "NothingSelectedError":
        """For windows and channels."""
        return cls("the selection leaves no data; check --spw, --channels and --wavelengths")

    @classmethod
    def of_scans(cls, text: str | None, scans: Array) -> "NothingSelectedError":
        """For a field that has these scans."""
        listed = ", ".join(map(str, np.unique(scans).tolist()))
        return cls(f"--scans {text} leaves no data; the field has the scans {listed}")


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


def require_one_pointing(centres: Mapping[int, Array | Place]) -> None:
    """Raise if the fields of one name, given by number, differ in a direction (radians)."""
    first, *others = ((float(ra), float(dec)) for ra, dec in centres.values())
    if any(separation(other, first) > 1e-10 for other in others):
        error = OpenTargetError(
            f"it is a mosaic; pass --mosaic, or --target with one number of {list(centres)}"
        )
        error.targets = tuple(map(FieldNumber, centres))
        raise error
