"""How far a result can be trusted, and why."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

Verdict = Literal["good", "doubtful", "bad"]
#: What each verdict tells the user, from the best to the worst.
MEANINGS: dict[Verdict, str] = {
    "good": "no check found a reason to doubt this result",
    "doubtful": "read the warnings before you use this result",
    "bad": "do not use this result as it is",
}


class Diagnostic(NamedTuple):
    """One finding about a run.

    Attributes:
        kind: A fixed name for programs to match, such as "poor_fit".
        message: What was seen, its likely cause and what to do. Its wording may change.
        verdict: The best verdict that a result with this finding can have.
    """

    kind: str
    message: str
    verdict: Verdict = "doubtful"


def worst(diagnostics: Iterable[Diagnostic]) -> Verdict:
    """The verdict of a result with these findings."""
    return max((one.verdict for one in diagnostics), key=list(MEANINGS).index, default="good")
