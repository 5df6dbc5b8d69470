"""The warning that a fit is poor."""

from unfringe.model.job import Job


def warn_of_misfit(chi2: dict[str, float], job: Job, remedy: str) -> None:
    """Say so if some observable is fitted worse than χ² per datum of 2."""
    if poor := ", ".join(f"{value:.3g} for {kind}" for kind, value in chi2.items() if value > 2):
        job.warn(
            f"No image was found that fits within the error bars: χ² per datum is {poor}. {remedy}"
        )
