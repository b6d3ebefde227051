"""The preview under a held slider, and a chip's floor plan."""

import pytest
from playwright.sync_api import expect

import explorer
from dashboards.app import building
from tests.dashboards.served import (
    at_rest,
    choose,
    enter,
    field,
    open_slowly,
    peak,
    saved,
    settled,
    take_hold,
    turn_to,
    upload,
)

pytestmark = pytest.mark.slow
expect.set_options(timeout=120_000)
PAINTED = "() => [...document.querySelectorAll('canvas.preview')].map((own) => own.toDataURL())"


@pytest.fixture
def app(page, url):
    return open_slowly(page, url, "() => 0")


@pytest.mark.parametrize(
    ("name", "path"),
    [
        ("GaN HEMT template", "power.per_width"),
        ("gan-packaged", "layers.buffer.interface"),
        ("gan-die-size", "parameters.drain"),
        ("hbt-mesa-shunt", "fingers.pitch"),
    ],
)
def test_a_preview_needs_no_server_and_lies_within_a_percent(app, name, path):
    study = building.starting_point(name)
    choose(app, "#example", name)
    expect(app.locator("#title")).to_have_text(study.name)
    settled(app)
    drag = take_hold(app, path)
    at_rest(app)
    app.evaluate("window.cut = true")
    pictures = []
    for share in (0.13, 0.42, 0.83):
        drag(share)
        app.evaluate("new Promise((done) => requestAnimationFrame(() => setTimeout(done)))")
        expect(app.locator("#live-status")).to_have_text("Preview")
        exact = explorer.solve_study(study, {path: field(app, path).input_value()}, dynamic=False)
        assert float(peak(app).inner_text()[:-2]) == pytest.approx(exact.peak_rise, 0.01)
        pictures += app.evaluate(PAINTED)
    assert len(pictures) == 12
    assert len(set(pictures)) >= 10  # power leaves Z_TH as it is
    app.evaluate("window.cut = false")
    app.mouse.up()
    settled(app)
    assert float(peak(app).inner_text()[:-2]) == pytest.approx(exact.peak_rise, exact.rise_error)
    assert not app.evaluate(PAINTED)


def test_no_preview_is_shown_where_the_design_is_impossible(app):
    study = building.starting_point().with_values({"die.size": ["330 um", "300 um"], "name": "a"})
    upload(app, "a.toml", study.text.encode())
    expect(app.locator("#title")).to_have_text("a")
    drag = take_hold(app, "fingers.pitch")
    at_rest(app)
    drag(0.9)
    at_rest(app)
    expect(app.locator("#design-view")).to_have_class("stale")
    app.mouse.up()
    expect(app.locator("#refused")).to_contain_text("Pitch")
    at_rest(app)
    assert not app.evaluate(PAINTED)


def test_a_template_that_arrives_ends_the_drag(app):
    app.evaluate("void (lag = (route) => (route.includes('update-component') ? 1500 : 0))")
    choose(app, "#example", "gan-die-size")
    drag = take_hold(app, "fingers.pitch")
    drag(0.5)
    study = building.starting_point("gan-die-size")
    expect(app.locator("#title")).to_have_text(study.name)
    drag(0.7)
    app.mouse.up()
    enter(field(app, "parameters.gate"), "120 um")
    exact = explorer.solve_study(study, {"parameters.gate": "120 um"}, dynamic=False)
    expect(peak(app)).to_have_text(f"{exact.peak_rise:.2f} K")


def test_transistors_are_added_dragged_and_turned(app):
    chip = building.starting_point("gan-mmic").with_values({"blocks": None})
    upload(app, "chip.toml", chip.text.encode())
    driver = app.get_by_role("button", name="driver", exact=True)
    box, die = driver.locator(".handle").bounding_box(), app.locator("#plan .die").bounding_box()
    app.mouse.move(x := box["x"] + box["width"] / 2, y := box["y"] + box["height"] / 2)
    app.mouse.down()
    app.mouse.move(x + die["width"] / 4, y - die["height"] / 14, steps=3)
    app.mouse.up()
    app.get_by_role("button", name="Turn").click()
    app.get_by_role("button", name="Add a transistor").click()
    expect(field(app, "transistors.q.count")).to_have_value("2")
    settled(app)
    labels = app.locator("#plan text").all_text_contents()
    turn_to(app, "Export")
    study = explorer.load_study(saved(app, "Study"))
    assert study.values["transistors.driver.center"] == pytest.approx((300e-6, -300e-6), 0.03)
    assert study.values["transistors.driver.rotation"] == "90 deg"
    table = explorer.solve_study(study, dynamic=False).transistor_table()
    for name, hottest in zip(table["Transistor"], table["Peak"], strict=True):
        assert f"{name} {hottest.replace('degC', '°C')}" in labels
