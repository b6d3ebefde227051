"""Whatever can be exported, as one design."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from explorer.errors import InputError
from explorer.export.header import describe
from explorer.export.row import Row
from explorer.geometry.layout import Layout, build_layout, power_shares
from explorer.geometry.values import Values
from explorer.geometry.varied import Varied, resolve
from explorer.macromodel.model import Macromodel, Parametric
from explorer.macromodel.network import Network, port_index
from explorer.macromodel.sampler import Sampler
from explorer.macromodel.target import Band, Target, bandwidth_of
from explorer.study.model import Study
from explorer.units import with_unit
from kernels.dynamics.response import Grid

if TYPE_CHECKING:
    from explorer.measured.fit import Fit  # it loads SciPy's optimisers

    Subject = Study | Parametric | Fit | Network


@dataclass(frozen=True)
class Exportable:
    """An impedance, where it came from, and how far that can be trusted."""

    title: str
    target: Target
    point: Mapping[str, str]
    error: float
    shares: Float[np.ndarray, " port"]  # of the whole device's power
    analysis: Callable[[], Grid]  # the times and frequencies of tables
    network: Network | None = None  # if it is one already
    row: Row | None = None  # if it has a layout
    study: Study | None = None  # of this one design, if it has one
    whole: Target | None = None  # all its ports, if `target` is one view of them

    def header(self, error: float, linear: bool = True) -> list[str]:
        """Return the lines that open its file."""
        return describe(self.title, self.point, self.target.ports, error, linear)

    @property
    def into(self) -> Float[np.ndarray, "pin port"]:
        """How each pin's power spreads over the design's own ports."""
        return self.shares[None] if self.whole else np.eye(len(self.shares))

    def one_port(self, port: str | None) -> Exportable:
        """Spread the power into one port, or over the device."""
        ports, name, network = self.target.ports, port or "device", self.network
        shares = self.shares if port is None else np.eye(len(ports))[port_index(ports, port)]
        if network is not None:
            tau, residues = network.foster()
            r = residues @ shares @ shares
            keep = r > 1e-12 * r.max()
            network = Network((name,), tau[keep], r[keep], np.ones((keep.sum(), 1)))
        target = self.target.seen_through(name, shares)
        return replace(
            self, target=target, network=network, row=None, shares=shares, whole=self.target
        )


def _row(layout: Layout) -> Row:
    design, count = layout.design, len(layout.ports)
    spans = max(design.x, design.y, key=lambda own: np.ptp(own.center[:count]))
    return Row(np.asarray(spans.center[:count]), float(spans.extent) / 2)


def _fixed(study: Study, varied: Varied) -> Study:
    """Write some values into a study."""

    def text(path: str, value: Any) -> Any:
        if isinstance(value, list):
            return [text(path, own) for own in value]
        return (
            with_unit(value, study.parameter(path).unit, 17) if isinstance(value, float) else value
        )

    return study.with_values({path: text(path, own.tolist()) for path, own in varied.items()})


def _of_network(subject: Fit | Network) -> Exportable:
    if isinstance(subject, Network):
        network, title = subject, "a network"
        band = Band(float(network.tau.max()), float(1 / network.tau.min()))
    else:
        network, title, band = subject.network, subject.curve.name, subject.band
    target, even = Target(network.ports, band, network.at), np.full(len(network.ports), 1.0)
    exact = replace(network, error=0.0)
    return Exportable(
        title, target, {}, float(network.error), even / even.sum(), band.spanning, exact
    )


def _of_model(
    model: Parametric, values: Mapping[str, Any] | None, bandwidth: float | None
) -> Exportable:
    target, point = model.target(values), model.point(values)
    if bandwidth is not None:
        model.check_band(np.zeros(0), [bandwidth_of(None, bandwidth)])
        target = replace(target, band=replace(target.band, bandwidth=bandwidth))
    shares, analysis = np.full(len(model.ports), 1 / len(model.ports)), target.band.spanning
    row, study = None, None
    if isinstance(model, Macromodel):
        layout = build_layout(Values(model.study, resolve(model.study, point)))
        shares, row = power_shares(layout), _row(layout)
        study = _fixed(model.study, resolve(model.study, point))

        def analysis() -> Grid:
            model.check_band(*(grids := target.band.analysis(model.study, layout)))
            return grids

    place = {path: with_unit(float(v), model.unit(path), 9) for path, v in point.items()}
    return Exportable(
        model.name, target, place, model.error, shares, analysis, row=row, study=study
    )


def design_of(
    subject: Subject, values: Mapping[str, Any] | None, bandwidth: float | None, tolerance: float
) -> Exportable:
    """Prepare a study, a macromodel, a fit or a network."""
    if not isinstance(subject, Study | Parametric):
        if values or bandwidth is not None:
            raise InputError("A fitted network is exported as it is, with no --set or --bandwidth.")
        return _of_network(subject)
    if isinstance(subject, Parametric):
        return _of_model(subject, values, bandwidth)
    study, varied = subject, resolve(subject, values)
    choices = {path: [value.item()] for path, value in varied.items()}
    sampler = Sampler(study, choices, bandwidth_of(study, bandwidth), min(1e-5, tolerance / 10))
    point = {path: value[None] for path, value in varied.items()}
    (target,), layout = sampler.targets(point), build_layout(Values(study, varied))
    target.at(target.band.s)  # which is kept, and tells the sampler its error
    numbers = {path: value.item() for path, value in varied.items() if value.dtype == float}
    place = {path: with_unit(v, study.parameter(path).unit, 9) for path, v in numbers.items()}
    analysis = partial(target.band.analysis, study, layout)
    return Exportable(
        study.name,
        target,
        place,
        sampler.error,
        power_shares(layout),
        analysis,
        row=_row(layout),
        study=_fixed(study, varied),
    )
