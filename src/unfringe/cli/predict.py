"""`unfringe predict`."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from unfringe.cli.options import Output
from unfringe.cli.terminal import say
from unfringe.model.errors import UnfringeError
from unfringe.model.option import given
from unfringe.model.selection import Selection


def predict(
    model: Path,
    data: Path,
    /,
    *,
    output: Output = None,
    column: str = "MODEL_DATA",
    target: str | None = None,
    spw: str | None = None,
    channels: str | None = None,
    conjugate: Annotated[bool | None, Parameter(negative=None)] = None,
    overwrite: bool = False,
) -> None:
    """Write the visibilities of a model, for self-calibration.

    Args:
        model: A result, or a FITS or CASA image or cube that is not blurred by a beam. Of
            Taylor terms, give tt0.
        data: A Measurement Set, which gains a column; or, with --output, any radio data.
        output: Write a new file with the model's values, and leave the data alone.
        column: The column to write.
        target: The field to predict, if there are several. For a mosaic, by default all of its own.
        spw: Spectral windows to predict, from zero, as in 0,2 or 1:3.
        channels: Channels to predict in each window, from zero, as in 4:59.
        conjugate: Whether a table of data has the sign of a Measurement Set.
        overwrite: Replace an existing column or output.
    """
    from unfringe.api import files, predicting
    from unfringe.io.files import check_writable, protect_inputs
    from unfringe.io.formats import format_of

    selection = Selection(target=target, spw=spw, channels=channels, conjugate=conjugate)
    if output is None:
        if format_of(data) != "Measurement Set":
            raise UnfringeError(
                f"{data}: only a Measurement Set of version 2 takes a model column; name a new "
                "file with -o"
            )
        notes = predicting.predict_column(model, data, column, selection, overwrite)
        say(" ".join((*notes, f"Wrote {column.upper()} in {data}")))
        return
    protect_inputs([output], [model, data])
    check_writable(output, overwrite)
    found = files.read(data, **given(predicting.as_imaged(model, data, selection)))
    predicted = predicting.predict(model, found)  # type: ignore[arg-type]
    assert predicted is not None
    files.write(predicted, output, overwrite=overwrite)
    wrote = f"Wrote {len(predicted):,} model visibilities to {output}"
    say(" ".join((*predicted.observation.notes, wrote)))
