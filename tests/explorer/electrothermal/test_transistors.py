"""A device model for each transistor of a chip."""

import tomllib

import jax
import numpy as np
import pytest
import tomlkit

import explorer

CELL = tomllib.loads(explorer.examples()["hbt-collapse"])
HBT = CELL["device"] | {"ic": "8 mA"}
HEMT = {"model": "hemt", "vgs": "-1 V", "vds": "3 V", "ipk": "0.3 A/mm", "vpk": "-1.6 V"}
HEMT |= {"p1": "0.8 /V", "alpha": "0.45 /V", "tc_ipk": "-0.14 %/K"}
STACK = {"die": CELL["die"], "layers": CELL["layers"]}


def chip(*devices, **tables):
    """Put transistors a, b, ... side by side. One without a model dissipates 20 mW."""
    transistors = [
        CELL["fingers"]
        | {"name": name, "count": 2, "center": ["0 um", f"{50 * n} um"], "total": "20 mW"}
        | ({"device": device, "segments": n + 1} if device else {})
        for n, (name, device) in enumerate(zip("abc", devices, strict=False))
    ]
    return explorer.parse_study(tomlkit.dumps(STACK | {"transistors": transistors} | tables))


def test_each_transistor_obeys_its_own_model_at_the_temperatures_that_all_cause():
    study = chip(HBT, None, HEMT)
    point = explorer.operating_point(study)
    a, b, c = np.split(np.arange(10), [2, 4])
    assert point.current[a].sum() == pytest.approx(8e-3)
    assert point.power[b] == pytest.approx(0.01) and not point.current[b].any()
    cold = 300 * 20e-6 / 3 * (1 + np.tanh(0.8 * 0.6)) * np.tanh(0.45 * 3)
    assert point.current[c] == pytest.approx(cold * (1 - 0.0014 * point.rise[c]))
    fixed = explorer.operating_point(study, power=lambda *_: point.power)
    assert point.rise == pytest.approx(fixed.rise, rel=1e-5)


def test_one_transistor_may_carry_its_model_in_either_place():
    inside, outside = chip(HBT), chip(None, device=HBT)
    assert explorer.operating_point(inside).rise == pytest.approx(
        explorer.operating_point(outside).rise
    )


@pytest.mark.slow
def test_a_neighbours_bias_is_a_value_with_a_slope():
    study, path = chip(HBT, HEMT), "transistors.b.device.vds"

    def rise(vds):
        return explorer.operating_point(study, {path: vds}).rise[0]

    assert jax.grad(rise)(3.0) == pytest.approx((rise(3.01) - rise(2.99)) / 0.02, rel=1e-3)
    assert explorer.operating_point(study.with_values({path: "4 V"})).rise[0] == pytest.approx(
        rise(4.0)
    )


@pytest.mark.slow
def test_curves_and_hogging_drive_the_first_model_alone():
    study = chip(None, HBT, HEMT)
    curves = explorer.iv_curves(study, drives=[4e-3], supplies=[2.0, 3.0])
    assert curves.current == pytest.approx(4e-3)
    beside, alone = explorer.find_hogging(study), explorer.find_hogging(chip(None, HBT))
    assert beside.onset_current == pytest.approx(beside.onset, rel=1e-6)
    assert beside.onset == pytest.approx(alone.onset, rel=0.1)


@pytest.mark.slow
def test_pulses_gate_every_model():
    study = chip(HBT, HEMT, power={"pulse": {"period": "20 ms", "duty": 0.5}})
    settled = explorer.periodic_state(study).rise.max(0)
    assert settled == pytest.approx(explorer.operating_point(study).rise, rel=5e-3)


TONES = {"tones": {"on": "vgs", "amplitude": "0.1 V", "frequencies": ["1 MHz"]}}


@pytest.mark.parametrize(
    ("devices", "tables", "message"),
    [
        ((None, None), {"device": HBT}, r"Put a \[transistors.device\] table"),
        ((HBT,), {"device": HBT}, "conflict"),
        ((HBT, HEMT | TONES), {}, "transistors.b.device.tones: only the first"),
        ((HBT, {"model": "hemt", "vgs": "0 V"}), {}, r"\[transistors.b.device\] lacks"),
        ((HEMT, HBT | {"base_ballast": ["1 ohm"] * 3}), {}, "transistors.b.count = 2 needs 2"),
        ((HBT,), {"sweep": {"transistors.a.device.vce": ["1 V"]}}, "changes nothing"),
    ],
)
def test_a_model_that_does_not_fit_is_named(devices, tables, message):
    with pytest.raises(explorer.InputError, match=message):
        chip(*devices, **tables)
