"""Commands for measured curves: fit and calibrate."""

import os
from pathlib import Path
from typing import Annotated, Any

import typer

import explorer
from explorer.cli import common
from explorer.cli.common import AsJson, Settings, StudyFile
from explorer.cli.display import plain, print_columns, print_facts, print_json
from explorer.errors import InputError, shown
from explorer.io.files import check_writable, together, write_text

Text = str | None
Power = Annotated[Text, typer.Option(help="Of the step, for temperatures or a sense voltage.")]
Sensor = Annotated[
    Text,
    typer.Option(help="For a sense voltage: -2mV/K, degC:V pairs like 25:0.61,85:0.49, or a file."),
]
Cut = Annotated[Text, typer.Option(help="Drop samples before this time.  [default: the transient]")]
Column = Annotated[Text, typer.Option(help="The name or number of the one column to use.")]
TimeUnit = Annotated[Text, typer.Option(help="In place of the header's.  [default: s]")]
Unit = Annotated[Text, typer.Option(help="Of the values, likewise.  [default: K/W]")]
Sheet = Annotated[Text, typer.Option(help="Of a workbook.")]
TimeColumn = Annotated[Text, typer.Option(help="The name or number of the times or frequencies.")]
Start = Annotated[Text, typer.Option(help="At t = 0, if the file starts later.")]
StepTime = Annotated[Text, typer.Option(help="When the power was switched.  [default: found]")]
Scale = Annotated[Text, typer.Option(help="What a normalised curve's 1 is, like 1.2K/W.")]
Terms = Annotated[
    int | None, typer.Option(help="Time constants.  [default: what the noise supports]")
]
_READING = (
    "power",
    "calibration",
    "cut",
    "column",
    "time_unit",
    "unit",
    "sheet",
    "time_column",
    "start_temperature",
    "step_time",
    "scale",
)
CasePin = Annotated[
    bool, typer.Option("--case-pin", help="The bottom as a pin, for your own sink.")
]
ThermalPins = Annotated[bool, typer.Option("--thermal-pins", help="Of a Verilog-A module.")]


def reading(arguments: dict[str, Any]) -> dict[str, Any]:
    """Pick those of a command's arguments that `read_curve` takes, where they are given."""
    found = {key: arguments[key] for key in _READING if arguments.get(key) is not None}
    if os.path.isfile(found.get("calibration", "")):
        found["calibration"] = Path(found["calibration"])
    return found


def _write_fit(
    result: "explorer.Fit", path: Path, topology: Text, case_pin: bool, thermal_pins: bool
) -> None:
    if path.suffix.lower() in (".h5", ".hdf5"):
        explorer.save_fit(result, path)
    elif path.suffix.lower() in (".html", ".htm"):
        explorer.write_report(result, path)
    else:
        from explorer.export.run import SPICE_NAMES

        spice, module = path.suffix.lower() in SPICE_NAMES, path.suffix.lower() == ".va"
        explorer.export_network(
            result,
            path,
            topology=topology if spice else None,
            table="foster" if path.suffix.lower() == ".csv" else None,
            case_pin=case_pin and (spice or module),
            thermal_pins=thermal_pins and module,
        )


def fit(
    paths: Annotated[
        list[Path],
        typer.Argument(metavar="CURVE", help="A curve, one file for each heated port, or a study."),
    ],
    outputs: Annotated[
        list[Path] | None,
        typer.Option(
            "--output", "-o", help="A .h5 fit, a .html report, or any export. Repeatable."
        ),
    ] = None,
    terms: Terms = None,
    port: Annotated[Text, typer.Option(help="Fit this port's self impedance alone.")] = None,
    topology: Annotated[Text, typer.Option(help="Of a SPICE output.  [default: foster]")] = None,
    case_pin: CasePin = False,
    thermal_pins: ThermalPins = False,
    power: Power = None,
    calibration: Sensor = None,
    cut: Cut = None,
    column: Column = None,
    time_unit: TimeUnit = None,
    unit: Unit = None,
    sheet: Sheet = None,
    time_column: TimeColumn = None,
    start_temperature: Start = None,
    step_time: StepTime = None,
    scale: Scale = None,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Fit a passive model to Z_TH(t) or Z(f), and find its structure function."""
    options = reading(locals())
    for output in outputs or ():
        common.keep_input(output, *paths)
    if [path.suffix.lower() for path in paths] == [".toml"]:
        if options:
            raise InputError(
                f"--{min(options).replace('_', '-')} applies to a curve, not to a study."
            )
        curve = explorer.simulated_curve(common.open_study(paths[0], settings), port)
    elif settings:
        raise InputError("--set applies to a study, not to a curve.")
    else:
        curve = explorer.read_curve(paths, **options)
        curve = curve.one_port(port) if port else curve
    result = explorer.fit_curve(curve, terms)
    for note in result.notes:
        common.warn(note)
    with together():
        for output in outputs or ():
            _write_fit(result, output, topology, case_pin, thermal_pins)
    if as_json:
        found = {key: plain(own) for key, own in vars(explorer.structure_function(result)).items()}
        print_json(result.to_dict() | {"structure": found})
        return
    print(curve.name)
    written = ", ".join(map(str, outputs or ())) or "nowhere: add -o fit.html, fit.lib or fit.h5"
    print_facts(result.headline() | {"Written to": written})
    print_columns("Foster terms", result.table())


def _ranges(entries: list[str]) -> dict[str, tuple[str, str] | None]:
    found: dict[str, tuple[str, str] | None] = {}
    for entry in entries:
        path, equals, span = (part.strip() for part in entry.partition("="))
        low, colon, high = span.partition(":")
        if equals and not colon:
            raise InputError(f"--vary {shown(entry)} must be PATH, or PATH=LOW:HIGH with units.")
        found[path] = (low, high) if equals else None
    return found


def calibrate(
    path: StudyFile,
    paths: Annotated[list[Path], typer.Argument(metavar="CURVE...", help="Measured curves.")],
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="PATH[=LOW:HIGH]", help="A value to fit. Repeatable."),
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The calibrated study.")
    ] = None,
    report: Annotated[Path | None, typer.Option(help="An HTML page.")] = None,
    port: Annotated[
        list[str] | None,
        typer.Option(
            help="What each curve is of: f1, OBSERVED:HEATED or device.  [default: device]"
        ),
    ] = None,
    design: Annotated[
        list[str] | None, typer.Option(help="How each curve's device differs: PATH=VALUE;...")
    ] = None,
    confidence: Annotated[float, typer.Option(help="Of the intervals.")] = 0.99,
    power: Power = None,
    calibration: Sensor = None,
    cut: Cut = None,
    column: Column = None,
    time_unit: TimeUnit = None,
    unit: Unit = None,
    sheet: Sheet = None,
    time_column: TimeColumn = None,
    start_temperature: Start = None,
    step_time: StepTime = None,
    scale: Scale = None,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Fit values of a study to measured curves, with confidence intervals."""
    options = reading(locals())
    for target in filter(None, (output, report)):
        common.keep_input(target, path, *paths)
        check_writable(target)
    study = common.open_study(path, settings)
    result = explorer.calibrate(
        study,
        [explorer.read_curve(own, any_power=True, **options) for own in paths],
        _ranges(vary or []),
        ports=port,
        designs=[common.changes([*filter(str.strip, own.split(";"))]) for own in design or ()],
        confidence=confidence,
    )
    for note in result.notes:
        common.warn(note)
    with together():
        if output:
            write_text(output, result.study.text)
        if report:
            explorer.write_report(result.study, report, result)
    if as_json:
        print_json(result.to_dict() | {"output": output and str(output)})
        return
    print(study.name)
    misfit = f"{result.error:.2%} of the largest value, rms"
    read = {f"Curve {n + 1}": own.read_as for n, own in enumerate(result.curves)}
    print_facts(
        read | {"Misfit": misfit, "Written to": output or "nowhere: add -o calibrated.toml"}
    )
    print_columns("Values", result.table())
