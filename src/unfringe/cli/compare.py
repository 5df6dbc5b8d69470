"""`unfringe compare`."""

from pathlib import Path

from unfringe.cli.terminal import print_json, say


def compare(
    image: Path,
    truth: Path,
    /,
    *,
    align: bool = False,
    pixel: str | None = None,
    json: bool = False,
) -> None:
    """Score an image against the truth, on the truth's grid.

    Args:
        image: A FITS image or cube.
        truth: The true sky.
        align: Shift the image onto the truth first, as closure phases fix no position.
        pixel: The truth's pixel size, if its header lacks one.
        json: Print one JSON object.
    """
    from unfringe.api import scoring

    score = scoring.compare(image, truth, align=align, pixel=pixel)
    if json:
        print_json(score)
        return
    say(f"SNR:          {score['snr_db']:.2f} dB")
    say(f"correlation:  {score['correlation']:.4f}")
    if score["flux_ratio"] is not None:
        say(f"flux ratio:   {score['flux_ratio']:.4f}")
    if align:
        say("shift:        {:+.2f} rows, {:+.2f} columns".format(*score["shift"]))
