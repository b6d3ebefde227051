"""The sections for pulses, waveforms and self-heating devices."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import plotly.graph_objects as go
from jaxtyping import Float

import explorer
from dashboards.charts import style
from dashboards.charts.duty_family import duty_family
from dashboards.charts.line_spectrum import line_spectrum
from dashboards.charts.output_curves import output_curves
from dashboards.charts.port_curves import port_curves
from dashboards.reports import page
from dashboards.reports.design import amount, column_table

Result = (
    explorer.Waveform
    | explorer.DutyCurves
    | explorer.OperatingPoint
    | explorer.Curves
    | explorer.Harmonics
    | explorer.Hogging
    | explorer.GradedBallast
)


def waveform_charts(wave: explorer.Waveform) -> list[go.Figure]:
    """Draw the rises, and the currents or else the powers. A step gets a logarithmic time axis."""
    times, axis = style.scaled("Time", wave.times, "s")
    x: tuple[Float[np.ndarray, " time"], str | dict[str, object]] = times, axis
    if wave.times[0] == 0 and 0 < np.median(wave.times) < 0.02 * wave.times[-1]:
        x = np.where(wave.times > 0, wave.times, np.nan), style.log_axis("Time", "s")
    drive = ("Power", "W", wave.power) if wave.current is None else ("Current", "A", wave.current)
    return [
        port_curves("Temperature rise", *x, wave.ports, wave.rise, ("Rise", "K")),
        port_curves(drive[0], *x, wave.ports, drive[2], drive[:2]),
    ]


def hogging_charts(result: explorer.Hogging) -> list[go.Figure]:
    """Draw the currents, the rises and the loop gain against the drive, with the onset marked."""
    unit = "V" if result.drive == "vbe" else "A"
    drives, axis = style.scaled(result.drive, np.append(result.drives, result.onset or 0), unit)
    x = drives[:-1], axis
    charts = [
        port_curves("Current of each port", *x, result.ports, result.current, ("Current", "A")),
        port_curves("Temperature of each port", *x, result.ports, result.rise, ("Rise", "K")),
        port_curves("Loop gain", *x, ("gain",), result.loop_gain[:, None], ("Loop gain", "")),
    ]
    for chart in charts if result.onset else ():
        chart.add_vline(drives[-1], line_dash="dot", annotation_text="onset")
    return charts


def result_sections(result: Result, ambient: float) -> Iterator[str]:
    """Yield one result's figures and charts, over an ambient in K."""
    if facts := result.headline():
        yield page.facts({label: style.pretty(value) for label, value in facts.items()})
    yield page.warnings(getattr(result, "notes", ()))
    if isinstance(result, explorer.Waveform):
        yield page.charts(waveform_charts(result), ambient)
    elif isinstance(result, explorer.DutyCurves):
        yield page.charts([duty_family(result)])
    elif isinstance(result, explorer.Curves):
        yield page.charts([output_curves(result)])
    elif isinstance(result, explorer.Hogging):
        yield page.charts(hogging_charts(result), ambient)
    elif isinstance(result, explorer.GradedBallast):
        yield column_table(result.table())
    elif isinstance(result, explorer.Harmonics):
        port, lines = int(result.highest_rise.argmax()), result.frequencies
        rise = line_spectrum(f"Rise of {result.ports[port]}", lines, result.rise[:, port], "K")
        yield page.charts([rise, line_spectrum("Total current", lines, result.current.sum(1), "A")])
    else:
        ports = zip(result.ports, result.rise, result.power, result.current, strict=True)
        rows = [[n, f"{r:z.2f} K", amount(p, "W"), amount(i, "A")] for n, r, p, i in ports]
        yield page.table(["Port", "Mean rise", "Power", "Current"], rows)


def simulation_sections(study: explorer.Study) -> Iterator[str]:
    """Run whatever the study's pulse and device call for. A run with no answer says why."""
    pulsed, model = "power.pulse.period" in study.values, study.device_value("model")
    tones = study.device_value("tones.on")
    # Naming a function imports its module, and a device's need JAX.
    runs: dict[str, Callable[[explorer.Study], Result]] = {}
    if pulsed:
        runs["The first pulses, at the study's power"] = explorer.simulate_power
        runs["Pulsed thermal impedance"] = explorer.duty_curves
    if model:
        runs["The device at a steady bias"] = explorer.operating_point
        runs["Output curves"] = explorer.iv_curves
        if model == "hbt":
            runs["Current hogging"] = explorer.find_hogging
        runs["The device after switching on"] = explorer.simulate_device
        if pulsed != tones:
            runs["The device's periodic state"] = explorer.periodic_state
    for title, run in runs.items():
        yield page.heading(title)
        try:
            yield from result_sections(run(study), study.value("ambient"))
        except explorer.ZthError as error:
            yield page.paragraph(f"No result. {error}")
