"""The HTML report of anything that zth computes."""

import explorer
from dashboards.reports import curve, page
from dashboards.reports.design import design_sections
from dashboards.reports.model import model_sections
from dashboards.reports.optimum import Choice, choice_sections
from dashboards.reports.simulation import Result, result_sections, simulation_sections
from dashboards.reports.sweep import sweep_sections

Subject = explorer.Study | explorer.Sweep | explorer.Macromodel | explorer.Fit | explorer.CurveModel
Outcome = Result | Choice | explorer.Calibration


def render(subject: Subject, result: Outcome | None = None) -> str:
    """Return a page that needs no network and no other file."""
    if isinstance(subject, explorer.Fit):
        return page.titled(subject.curve.name, subject.notes, curve.fit_sections(subject))
    if isinstance(subject, explorer.CurveModel):
        return page.titled(subject.name, (), curve.curve_model_sections(subject))
    if result is not None:
        study = subject if isinstance(subject, explorer.Study) else subject.study
        if isinstance(result, explorer.Calibration):
            return page.document(study, curve.calibration_sections(result))
        if isinstance(result, Choice):
            return page.document(study, choice_sections(result))
        return page.document(study, result_sections(result))
    if isinstance(subject, explorer.Sweep):
        return page.document(subject.study, sweep_sections(subject))
    if isinstance(subject, explorer.Macromodel):
        return page.document(subject.study, model_sections(subject))
    return page.document(subject, [*design_sections(subject), *simulation_sections(subject)])
