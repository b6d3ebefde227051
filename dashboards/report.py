"""The HTML report of anything that zth computes."""

import explorer
from dashboards import curve_report, page
from dashboards.design_report import design_sections
from dashboards.model_report import model_sections
from dashboards.optimum_report import Choice, choice_sections
from dashboards.simulation_report import Result, result_sections, simulation_sections
from dashboards.sweep_report import sweep_sections

Subject = explorer.Study | explorer.Sweep | explorer.Macromodel | explorer.Fit | explorer.CurveModel
Outcome = Result | Choice | explorer.Calibration


def render(subject: Subject, result: Outcome | None = None) -> str:
    """Return a page that needs no network and no other file."""
    if isinstance(subject, explorer.Fit):
        return page.titled(subject.curve.name, subject.notes, curve_report.fit_sections(subject))
    if isinstance(subject, explorer.CurveModel):
        return page.titled(subject.name, (), curve_report.curve_model_sections(subject))
    if result is not None:
        study = subject if isinstance(subject, explorer.Study) else subject.study
        if isinstance(result, explorer.Calibration):
            return page.document(study, curve_report.calibration_sections(result))
        if isinstance(result, Choice):
            return page.document(study, choice_sections(result))
        return page.document(study, result_sections(result))
    if isinstance(subject, explorer.Sweep):
        return page.document(subject.study, sweep_sections(subject))
    if isinstance(subject, explorer.Macromodel):
        return page.document(subject.study, model_sections(subject))
    return page.document(subject, [*design_sections(subject), *simulation_sections(subject)])
