"""The routes that the page's own scripts call, since a Dash callback takes longer than a solve.

Each body is JSON, which a form on another site cannot send. A mistake of the user's comes back as
the entry "problem".
"""

from collections.abc import Callable
from typing import Any

from flask import Flask, Response, abort, request
from plotly.io.json import to_json_plotly

import explorer
from dashboards.app import building, frames, live, panel
from dashboards.app import design as designs
from dashboards.app.design import PanelState
from dashboards.app.jobs import Jobs
from dashboards.app.panel import Json
from dashboards.app.words import words


def _read(reader: Callable[[], Any]) -> Any:
    try:
        return reader()
    except (KeyError, TypeError, ValueError, OverflowError):
        abort(400)


def _design(body: Json) -> PanelState:
    design: PanelState = _read(lambda: designs.checked(body))
    return design


def _change(body: Json) -> Json:
    """Add a part, remove a table, or patch some values."""
    study = designs.settle(design := _design(body)).study
    if "add" in body:
        part = _read(lambda: building.PARTS[body["add"]])
        try:
            return panel.opened(panel.restructured(design, part(study)))
        except explorer.ZthError as error:
            raise explorer.InputError(f"{body['add']} cannot be added. {error}") from None
    if "remove" in body:
        changes = building.without(study, str(body["remove"]))
    else:
        changes = _read(lambda: designs.checked({"text": "", "edits": body["patch"]})["edits"])
    return panel.opened(panel.restructured(design, changes))


def _live(body: Json) -> Json:
    design, stage = _design(body), _read(lambda: abs(int(body["stage"])))
    answer = live.answer(design, stage, bool(body.get("celsius")))
    return answer | {"link": designs.to_link(design)}


def _frame(body: Json) -> Json:
    return frames.frame(live.with_default_grids(_design(body)), bool(body.get("curves")))


def wire(server: Flask, jobs: Jobs, first: PanelState) -> None:
    """Add the routes. A tab without a link opens with the design `first`."""

    def open_link(body: Json) -> Json:
        try:
            return panel.opened(designs.from_link(str(body["link"])) if body.get("link") else first)
        except explorer.ZthError as error:
            return panel.opened(first) | {"problem": str(error)}

    answers: dict[str, Callable[[Json], Json]] = {
        "open": open_link,
        "panel": lambda body: panel.describe(_design(body)),
        "change": _change,
        "live": _live,
        "frame": _frame,
        "job": lambda body: jobs.poll(str(body.get("token")), bool(body.get("cancel"))),
    }

    @server.post(f"/<any({', '.join(answers)}):name>")
    def route(name: str) -> Response:
        if not isinstance(body := request.get_json(), dict):
            abort(400)
        gone = request.environ.get("waitress.client_disconnected", bool)
        try:
            with explorer.cancellable(lambda: not gone()):
                answer = answers[name](body)
        except explorer.ZthError as error:
            answer = {"problem": words(str(error))}
        return Response(to_json_plotly(answer), mimetype="application/json")
