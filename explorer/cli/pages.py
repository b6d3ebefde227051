"""Report files, for the command line and for Python alike."""

from dashboards.reports.render import Outcome, Subject, render
from explorer.io.files import PathLike, write_text


def write_report(subject: Subject, path: PathLike, result: Outcome | None = None) -> None:
    """Write a self-contained HTML page for a study, a sweep, a model or a fit.

    With `result`, the page shows that result of the study instead of solving it.
    """
    write_text(path, render(subject, result))
