"""The HTML report of anything that zth computes.

Naming one of explorer's classes imports its module, and some of those import JAX. So the kinds are
told apart from the lightest to the heaviest.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain
from typing import TYPE_CHECKING

import explorer
from dashboards.reports import curve, page
from dashboards.reports.design import design_sections
from dashboards.reports.model import model_sections
from dashboards.reports.optimum import choice_sections, optimum_sections
from dashboards.reports.simulation import Result, result_sections, simulation_sections
from dashboards.reports.sweep import sweep_sections

if TYPE_CHECKING:
    from dashboards.reports.optimum import Choice

    Subject = (
        explorer.Study | explorer.Sweep | explorer.Macromodel | explorer.Fit | explorer.CurveModel
    )
    Outcome = Result | explorer.Optimum | Choice | explorer.Calibration


def _outcome_sections(study: explorer.Study, result: Outcome) -> Iterator[str]:
    if isinstance(result, Result):
        return result_sections(result, study.value("ambient"))
    if isinstance(result, explorer.Optimum):
        return optimum_sections(result)
    if isinstance(result, explorer.Calibration):
        return curve.calibration_sections(result)
    return choice_sections(result)


def render(subject: Subject, result: Outcome | None = None) -> str:
    """Return a page that needs no network and no other file."""
    sections: Iterator[str]
    if isinstance(subject, explorer.Study):
        study, sections = subject, chain(design_sections(subject), simulation_sections(subject))
    elif isinstance(subject, explorer.Fit):
        return page.titled(subject.curve.name, subject.notes, curve.fit_sections(subject))
    elif isinstance(subject, explorer.Sweep):
        study, sections = subject.study, sweep_sections(subject)
    elif isinstance(subject, explorer.Macromodel):
        study, sections = subject.study, model_sections(subject)
    else:
        return page.titled(subject.name, (), curve.curve_model_sections(subject))
    return page.document(study, sections if result is None else _outcome_sections(study, result))
