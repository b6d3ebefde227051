"""The simulate command: waveforms, pulses and self-heating devices."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import explorer
from explorer import units
from explorer.cli import common
from explorer.cli.common import AsJson, Settings, StudyFile
from explorer.cli.display import (
    plain,
    print_facts,
    print_json,
    print_table,
    progress_bar,
    solver_progress,
)
from explorer.errors import InputError, shown, suggest

if TYPE_CHECKING:
    from dashboards.reports.simulation import Result

RUNS = ("power", "duty", "steady", "curves", "hogging", "transient", "periodic")


def _default_run(study: "explorer.Study", waveform: bool) -> str:
    if waveform or "device.model" not in study.values:
        return "power"
    driven = {"power.pulse.period", "device.tones.on"} & set(study.values)
    return ("steady", "periodic", "transient")[len(driven)]


def _compute(study: "explorer.Study", run: str, duration: float | None) -> "Result":
    if run == "power":
        return explorer.simulate_power(study, duration=duration)
    if run == "transient":
        return explorer.simulate_device(study, duration=duration)
    if duration is not None:
        raise InputError(f"--duration applies to --run power or transient, not to {run}.")
    if run == "curves":
        with progress_bar("Points") as progress:
            return explorer.iv_curves(study, progress=progress)
    if run == "hogging":
        return explorer.find_hogging(study)
    if run == "duty":
        return explorer.duty_curves(study)
    return explorer.operating_point(study) if run == "steady" else explorer.periodic_state(study)


def simulate(
    path: StudyFile,
    run: Annotated[str | None, typer.Option(help=f"One of: {', '.join(RUNS)}.")] = None,
    power: Annotated[
        Path | None, typer.Option(help="A table of power per port against time.")
    ] = None,
    hold: Annotated[
        bool, typer.Option("--hold", help="Keep each row's power until the next.")
    ] = False,
    time_unit: Annotated[str | None, typer.Option(help="For a table that names none.")] = None,
    power_unit: Annotated[str | None, typer.Option(help="For a table that names none.")] = None,
    sheet: Annotated[str | None, typer.Option(help="Of a workbook.")] = None,
    duration: Annotated[str | None, typer.Option(help="How long to run, such as 100us.")] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="A .csv or .html file.")
    ] = None,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Run a power waveform, or a device that heats itself."""
    from explorer.io.tables import write_csv

    if run is not None and run not in RUNS:
        raise InputError(f"--run {shown(run)} is unknown. {suggest(run, RUNS)}")
    if (hold or time_unit or power_unit or sheet) and not power:
        raise InputError("--hold, --time-unit and --power-unit need --power FILE.")
    if power and (duration or run not in (None, "power")):
        raise InputError("--power FILE is a run of its own. Leave out --run and --duration.")
    if output:
        common.keep_input(output, path, power)
        if output.suffix.lower() not in (".csv", ".html"):
            raise InputError(f"-o {output} must end in .csv or .html.")
    study = common.open_study(path, settings)
    run = run or _default_run(study, power is not None)
    result: Result
    if power:
        times, watts = explorer.read_power(
            power, study, time_unit=time_unit, power_unit=power_unit, sheet=sheet
        )
        with solver_progress():
            result = explorer.simulate_power(study, times, watts, hold=hold)
        if idle := [
            port for port, column in zip(result.ports, watts.T, strict=True) if not column.any()
        ]:
            common.warn(f"{power} gives no power to: {', '.join(idle)}.")
    else:
        seconds = units.parse(duration, units.TIME, "--duration") if duration else None
        with solver_progress():
            result = _compute(study, run, seconds)

    for note in getattr(result, "notes", ()):
        common.warn(note)
    if output and output.suffix.lower() == ".html":
        explorer.write_report(study, output, result)
    elif output:
        columns = result.columns()
        write_csv(output, list(columns), zip(*map(plain, columns.values()), strict=True))
    if as_json:
        print_json({"run": run} | {key: plain(v) for key, v in vars(result).items()})
        return
    facts = {"Run": run} | result.headline()
    if power:
        facts["Between rows"] = "held" if hold else "straight lines; --hold makes steps"
    print(study.name)
    print_facts(facts | {"Written to": output or "nowhere: add -o FILE.csv or -o FILE.html"})
    if isinstance(result, explorer.OperatingPoint):
        ports = zip(result.ports, result.rise, result.current, strict=True)
        rows = [[port, f"{rise:z.2f} K", units.with_unit(amps, "A")] for port, rise, amps in ports]
        print_table("Ports", ["Port", "Mean rise", "Current"], rows)
