"""`unfringe predict`."""

from contextlib import suppress
from pathlib import Path

from unfringe.cli.options import Output, protect_inputs
from unfringe.cli.terminal import say
from unfringe.model.errors import UnfringeError


def predict(
    model: Path,
    data: Path,
    /,
    *,
    output: Output = None,
    column: str = "MODEL_DATA",
    target: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write the visibilities of a model, for self-calibration.

    Args:
        model: A FITS image or cube in flux per pixel, centred on the phase centre.
        data: A Measurement Set, which gains a column; or, with --output, any radio data.
        output: Write a new file with the model's values, and leave the data alone.
        column: The column to write.
        target: The field to predict, if there are several.
        overwrite: Replace an existing column or output.
    """
    from unfringe.api import files, observing
    from unfringe.io.formats import format_of

    sky: files.SkyLike = model
    with suppress(UnfringeError):  # a result of ours also brings its primary beam
        sky = files.read_result(model)
    if output is None:
        if format_of(data) != "Measurement Set":
            raise UnfringeError(
                f"{data}: only a Measurement Set has a model column; name a new file with -o"
            )
        observing.predict(sky, data, column=column, target=target, overwrite=overwrite)
        say(f"Wrote {column.upper()} in {data}")
        return
    protect_inputs([output], [model, data])
    predicted = observing.predict(sky, files.read(data, target=target))  # type: ignore[arg-type]
    assert predicted is not None
    files.write(predicted, output, overwrite=overwrite)
    say(f"Wrote {len(predicted):,} model visibilities to {output}")
