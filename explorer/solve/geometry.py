"""Build the kernels' design from a study's values."""

from typing import NamedTuple

import numpy as np

from explorer.errors import InputError
from explorer.solve.bodies import Outlines, build_structure
from explorer.solve.layers import build_stack
from explorer.solve.values import Numbers, Values
from explorer.study import limits
from explorer.study.model import Study
from kernels.design import Design, Levels, Pulse, Spans
from kernels.parts import Parts, split_power


class Layout(NamedTuple):
    """A design, or a grid of them, with the names of its boxes.

    Where the number of fingers or segments varies, the missing ports are unpowered copies of
    the last real one, and `present` tells them apart.
    """

    design: Design
    present: Numbers  # (..., port)
    ports: tuple[str, ...]
    fingers: int  # how many of the ports are fingers or their segments
    segments: int
    parts: Parts | None = None  # None if every port is one rectangle

    def in_parts(self) -> "Layout":
        """Return the layout in which every heated rectangle is a port."""
        if (parts := self.parts) is None:
            return self
        design, count = self.design, self.design.x.center.shape[-1]
        boxes, owner = parts.boxes(count), np.array(parts.owner)

        def split(spans: Spans, axis: int) -> Spans:
            (offset, scale), size = parts.placement(axis, count), spans.size[..., boxes]
            return Spans(spans.center[..., boxes] + size * offset, size * scale, spans.extent)

        design = design._replace(
            x=split(design.x, 0),
            y=split(design.y, 1),
            levels=Levels(*(own[..., boxes] for own in design.levels)),
            power=split_power(parts, design.power),
        )
        names = tuple(self.ports[n] for n in owner)
        return Layout(design, self.present[..., owner], names, self.fingers, self.segments)


class _Boxes(NamedTuple):
    """Boxes along a last axis."""

    x: Numbers
    length: Numbers
    y: Numbers
    width: Numbers
    depth: Numbers
    height: Numbers


def _level(values: Values, prefix: str, tops: Numbers, count: int) -> tuple[Numbers, Numbers]:
    layers = values.study.layers

    def top(name: str) -> Numbers:
        return tops[..., layers.index(name)] if name != layers[0] else values.constant(0)

    depth = values.choose(f"{prefix}.layer", layers[0], top) + values.number(f"{prefix}.depth")
    spread = values.constant(np.zeros(count))
    return depth[..., None] + spread, values.number(f"{prefix}.height")[..., None] + spread


def _finger_counts(values: Values, most: tuple[int, int]) -> tuple[Numbers, Numbers, Numbers]:
    """Return each port's finger and segment, and whether it exists. These are never traced."""
    finger, segment = (values.constant(index.ravel()) for index in np.indices(most))
    count = values.number("fingers.count")[..., None]
    segments = values.number("fingers.segments")[..., None]
    present = (finger < count) & (segment < segments)
    return np.minimum(finger, count - 1), np.minimum(segment, segments - 1), present


def _fingers(
    values: Values, tops: Numbers, most: tuple[int, int]
) -> tuple[_Boxes, Numbers, Numbers]:
    """Return the fingers' boxes, their powers, and which of them exist."""
    xp, fingers = values.xp, most[0]
    finger, segment, present = _finger_counts(values, most)
    count = values.number("fingers.count")[..., None]
    segments = values.number("fingers.segments")[..., None]
    spread = values.constant(np.zeros(most[0] * most[1]))

    if fingers > 1 and not values.given("fingers.pitch"):
        raise InputError("fingers.pitch is missing. Add it to [fingers].")
    x = values.element("fingers.center", 0)[..., None] + spread
    if fingers > 1:
        gap = values.constant(np.arange(fingers - 1))[..., None, :]
        side = (gap < count[..., None] - 1) * np.where(gap < finger[..., None], 0.5, -0.5)
        x = x + (side * values.numbers("fingers.pitch", fingers - 1)[..., None, :]).sum(-1)

    if values.given("fingers.width", "fingers.total_width") == "fingers.total_width":
        width = values.number("fingers.total_width")[..., None] / count + spread
    else:
        even = values.number("fingers.total_width", 0.0) / count[..., 0]
        width = xp.repeat(values.numbers("fingers.width", fingers, even), most[1], axis=-1)
    piece = width / segments
    y = values.element("fingers.center", 1)[..., None]
    y = y + (segment - (segments - 1) / 2) * piece if most[1] > 1 else y + spread

    heated = piece * present
    if "power.profile" in values.study.values:
        profile = values.numbers("power.profile", most[1])
        heated = heated * xp.tile(profile / profile.mean(-1)[..., None], fingers)
    if values.given("power.total", "power.per_width") == "power.per_width":
        power = values.number("power.per_width")[..., None] * heated
    else:
        power = values.number("power.total", 0.0)[..., None] * heated / heated.sum(-1)[..., None]
    length = values.number("fingers.length")[..., None] + spread
    level = _level(values, "fingers", tops, spread.size)
    return _Boxes(x, length, y, piece, *level), power, present


def _single(values: Values, prefix: str, tops: Numbers) -> _Boxes:
    lateral = [values.element(f"{prefix}.{key}", n) for n in (0, 1) for key in ("center", "size")]
    x, length, y, width = (value[..., None] for value in lateral)
    return _Boxes(x, length, y, width, *_level(values, prefix, tops, 1))


def _outlines(values: Values, boxes: _Boxes, present: Numbers, segments: int) -> Outlines:
    """Join the fingers' segments."""
    x, length, piece, real = (
        own[..., ::segments] for own in (boxes.x, boxes.length, boxes.width, present)
    )
    y = values.element("fingers.center", 1)[..., None] + 0 * x
    return Outlines(x, length, y, piece * values.number("fingers.segments")[..., None], real)


def _parts(study: Study, fingers: int) -> Parts | None:
    listed = [None] * fingers + [study.values.get(f"sources.{n}.parts") for n in study.sources]
    if not any(listed):
        return None
    frames = [(n, tuple(frame)) for n, own in enumerate(listed) for frame in own or [(0, 0, 1, 1)]]
    return Parts(*zip(*frames, strict=True))


def most_fingers(values: Values) -> tuple[int, int]:
    """Return the largest number of fingers, and of segments, among the designs."""
    if not values.study.has_fingers:
        return 0, 1
    count, segments = (int(values.number(f"fingers.{k}").max()) for k in ("count", "segments"))
    return count, segments


def build_layout(values: Values, most: tuple[int, int] | None = None) -> Layout:
    """Lay the study out, with room for `most` fingers and segments."""
    study, xp = values.study, values.xp
    count, segments = most or most_fingers(values)
    rectangles = (len(study.values.get(f"sources.{n}.parts", [0])) for n in study.sources)
    if (total := count * segments + sum(rectangles)) > limits.PORTS:
        raise InputError(
            f"The study has {total} ports, counting every part of a source. The limit is "
            f"{limits.PORTS}: lower fingers.count or fingers.segments, or use fewer parts."
        )
    stack, laws = build_stack(values)
    tops = xp.cumsum(stack.thickness, axis=-1) - stack.thickness
    boxes, powers, present, outlines, structure = [], [], [], None, None
    if count:
        fingers, power, real = _fingers(values, tops, (count, segments))
        boxes, powers, present = [fingers], [power], [real]
        outlines = _outlines(values, fingers, real, segments) if study.blocks else None
    for name in study.sources:
        boxes.append(_single(values, f"sources.{name}", tops))
        powers.append(values.number(f"sources.{name}.power")[..., None])
        present.append(values.constant([1]) > 0)
    boxes += [_single(values, f"probes.{name}", tops) for name in study.probes]
    joined = _Boxes(*(values.join(parts) for parts in zip(*boxes, strict=True)))

    bounded = "die.size" in study.values
    extent = [values.element("die.size", n) if bounded else values.constant(np.inf) for n in (0, 1)]
    if study.has_structure:
        stack, structure = build_structure(values, stack, extent, outlines)
    timing = "power.pulse.period", "power.pulse.duty"
    design = Design(
        stack=stack,
        laws=laws,
        levels=Levels(joined.depth, joined.height),
        x=Spans(joined.x, joined.length, extent[0]),
        y=Spans(joined.y, joined.width, extent[1]),
        power=values.join(powers),
        pulse=Pulse(*map(values.number, timing)) if timing[0] in study.values else None,
        structure=structure,
    )
    names = [
        f"f{finger + 1}_{segment + 1}" if segments > 1 else f"f{finger + 1}"
        for finger, segment in np.ndindex(count, segments)
    ]
    ports, parts = (*names, *study.sources), _parts(study, len(names))
    return Layout(design, values.join(present), ports, len(names), segments, parts)


def power_shares(layout: Layout) -> Numbers:
    """Return each port's share of the device's power. The device is the fingers, if there are any.

    Without power, the shares follow the heated areas.
    """
    design, count = layout.design, len(layout.ports)
    own = np.arange(count) < (layout.fingers or count)
    weights = np.asarray(design.power) * own
    if not weights.any():
        weights = np.asarray(design.x.size * design.y.size)[:count] * own
    return weights / weights.sum()
