import http.client
import re
import socket
from urllib.parse import urlsplit

import h5py
import pytest
from playwright.sync_api import expect

import explorer
from dashboards.app import design as designs
from dashboards.app import live
from dashboards.app.controls import thermal_controls
from dashboards.app.jobs import MOST_RUNNING, Jobs
from explorer.solve import programs
from tests.cases import CUBE, FORMATS, HEMT, REFERENCE, hbt_row
from tests.dashboards.hostile_text import NASTY
from tests.dashboards.served import (
    choose,
    click_plot,
    control,
    dashboard,
    enter,
    finished,
    peak,
    run_job,
    saved,
    turn_to,
    upload,
    wait_for_traces,
)
from tests.explorer.measured.curves import TIMES, step

expect.set_options(timeout=120_000)


@pytest.fixture(scope="module")
def url():
    with dashboard(HEMT) as address:
        yield address


@pytest.fixture
def app(page, url):
    page.set_default_timeout(120_000)
    page.goto(url)
    expect(peak(page)).to_have_text(solved())
    return page


def solved(values=None, study=None):
    return f"{explorer.solve_study(study or explorer.load_study(HEMT), values).peak_rise:.2f} K"


@pytest.mark.slow
def test_a_slider_a_link_a_second_tab_and_the_downloads(app, url, zth):
    app.get_by_role("button", name="Pin design").click()
    wait_for_traces(app, "ports", 3)
    app.get_by_role("slider", name="Pitch slider").press("PageDown")
    expect(control(app, "fingers.pitch").locator("input")).to_have_value("20 um")
    number = zth("solve", HEMT, "--set", "fingers.pitch=20um", "--json").json["peak_rise"]
    expect(peak(app)).to_have_text(f"{number:.2f} K")
    assert not app.locator('[data-title*="Share"], [data-title*="loud"]').count()
    assert app.evaluate(
        "[document.body.scrollWidth, document.body.scrollHeight].join() == '1366,768'"
    )

    other = app.context.new_page()
    other.goto(url)
    expect(peak(other)).to_have_text(solved())
    other.close()
    app.reload()
    expect(peak(app)).to_have_text(f"{number:.2f} K")
    expect(control(app, "fingers.pitch").locator("input")).to_have_value("20 um")
    expect(app.get_by_role("slider", name="Pitch slider")).to_have_attribute("aria-valuenow", "20")

    turn_to(app, "Export")
    assert explorer.load_study(saved(app, "Study")).value("fingers.pitch") == 2e-5
    assert ".subckt zth t_f1 t_f2" in saved(app, "Download netlist").read_text()
    assert saved(app, "Table").read_text().startswith("time (s),Z[f1][f1]")
    assert f"{number:.2f} K" in saved(app, "Report").read_text()


@pytest.mark.slow
def test_bad_input_is_shown_beside_its_field_and_keeps_the_plots(app):
    pitch, width = control(app, "fingers.pitch"), control(app, "fingers.width")
    for text, words in {"30": "no unit", "0.1 um": "overlap"}.items():
        enter(pitch.locator("input"), text)
        expect(pitch.get_by_role("alert")).to_contain_text(words)
        expect(peak(app)).to_have_text(solved())
    enter(width.locator("input"), "4 mil")
    enter(pitch.locator("input"), "25 µm")
    expect(peak(app)).to_have_text(solved({"fingers.pitch": 25e-6, "fingers.width": "4 mil"}))
    expect(pitch.get_by_role("alert")).to_be_empty()
    enter(control(app, "fingers.count").locator("input"), "600")
    expect(control(app, "fingers.count").get_by_role("alert")).to_contain_text("limit")
    upload(app, "mine.toml", b"[[layers]]\nthicknes = 1")
    expect(app.locator("#notice")).to_contain_text("Did you mean 'thickness'")


@pytest.mark.slow
def test_layers_come_and_go_and_one_finger_has_dynamics(app):
    choose(app, "#add", "Layer below")
    expect(control(app, "layers.layer3.thickness")).to_be_visible()
    expect(peak(app)).not_to_have_text(solved())
    app.get_by_role("button", name="Remove layer").last.click()
    expect(peak(app)).to_have_text(solved())
    enter(control(app, "fingers.count").locator("input"), "1")
    expect(peak(app)).to_have_text(solved({"fingers.count": 1}))
    turn_to(app, "Dynamics")
    for name in ("bode", "nyquist", "pulse"):
        wait_for_traces(app, name)
    enter(app.get_by_label("Pulse duty"), "2")
    expect(app.locator("#pulse-problem")).to_contain_text("Duty")


@pytest.mark.slow
def test_a_sweep_is_run_brushed_and_clicked_into(app):
    turn_to(app, "Sweep")
    rows = app.locator("#sweep-rows .range")
    finished(app, "sweep")
    choose(app, rows.nth(1).locator(".dash-dropdown"), "Width")
    expect(rows.nth(1).get_by_label("To", exact=True)).to_have_value("200 um")
    run_job(app, "Run sweep", "sweep")
    wait_for_traces(app, "sweep-front", 2)
    app.evaluate(
        "Plotly.restyle(document.querySelector('#sweep-parallel .js-plotly-plot'), "
        "{'dimensions[0].constraintrange': [[14, 22]]})"
    )
    app.wait_for_function(
        "document.querySelectorAll('#sweep-front .trace:first-child .point').length == 16"
    )
    click_plot(app, "sweep-map", 0.97, 0.03)
    expect(peak(app)).to_have_text(solved({"fingers.pitch": 60e-6, "fingers.width": 50e-6}))
    expect(app.locator("#design-view")).to_be_visible()


@pytest.mark.slow
def test_a_one_point_sweep_file_and_hostile_names(app, tmp_path):
    names = dict.fromkeys(["name", "sources.square.name", "layers.die.name"], NASTY)
    study = explorer.load_study(CUBE, names | {"sweep.ambient": ["300 K"]})
    upload(app, "one.h5", explorer.run_sweep(study, tmp_path / "one.h5").path.read_bytes())
    expect(app.locator("#title")).to_have_text(NASTY)
    wait_for_traces(app, "sweep-parallel")
    click_plot(app, "sweep-map", 0.5, 0.5)
    expect(peak(app)).to_be_visible()
    expect(peak(app)).to_have_text("130.24 K")
    assert not app.locator("img, svg a").count()


@pytest.mark.slow
def test_a_macromodel_is_built_and_laid_over_the_kernel(app):
    turn_to(app, "Macromodel")
    expect(app.locator("#model-rows .range")).to_have_count(3)
    app.locator("#model-tolerance").fill("0.01")
    app.get_by_role("button", name="Build model").click()
    wait_for_traces(app, "model-mutual", 2)
    expect(app.locator("#model-facts")).to_contain_text("Normalised error")
    assert explorer.load_macromodel(saved(app, "Download model")).validation_error <= 0.01
    enter(control(app, "fingers.pitch").locator("input"), "80 um")
    expect(app.locator("#model-note")).to_contain_text("outside the model's range")
    enter(control(app, "fingers.width").locator("input"), "90 um")
    expect(app.locator("#model-note")).to_contain_text("changed in Width")


@pytest.mark.slow
def test_optimise_apply_and_rank(app):
    turn_to(app, "Optimise")
    expect(app.get_by_label("Largest span")).to_have_value("210 um")
    app.get_by_label("Largest span").fill("20 um")
    app.get_by_role("button", name="Optimise").click()
    expect(app.locator("#optimise-status")).to_contain_text("contradict")
    app.get_by_label("Largest span").fill("210 um")
    app.get_by_role("button", name="Optimise").click()
    app.get_by_role("button", name="Rank values").click()
    finished(app, "optimise")
    for name in ("before", "after", "search", "bars"):
        wait_for_traces(app, name)
    before, after = map(float, re.findall(r"([\d.]+) K", app.inner_text("#optimum-facts")))
    assert after < before
    table = [row.split("\t") for row in app.inner_text("#changes tbody").strip().split("\n")]
    assert [row[:2] for row in table] == [[f"Pitch {n}", "30 µm"] for n in range(1, 8)]
    app.get_by_role("button", name="Apply result").click()
    expect(peak(app)).to_have_text(f"{after:.2f} K")
    pitches = control(app, "fingers.pitch").locator("input").input_value().strip("[]").split(",")
    for row, pitch in zip(table, pitches, strict=True):
        assert float(row[2].split()[0]) == pytest.approx(float(pitch.split()[0]), 1e-3)


def test_a_foreign_host_header_and_a_busy_port_are_refused(url, zth):
    address = urlsplit(url)
    for host, status in {
        "localhost": 200,
        "example.org": 403,
        "127.0.0.1.example.org": 403,
    }.items():
        connection = http.client.HTTPConnection(address.hostname, address.port)
        connection.request("GET", "/", headers={"Host": f"{host}:{address.port}"})
        assert connection.getresponse().status == status
        connection.close()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        run = zth("dashboard", "--port", taken.getsockname()[1])
    assert run.code == 2
    assert "in use" in run.err


def test_another_host_gets_a_warning(zth, monkeypatch):
    monkeypatch.setattr("dashboards.app.server.serve", lambda *_: None)
    assert "no login" in zth("dashboard", "--host", "0.0.0.0").err


def test_sliders_never_compile():
    text = HEMT.read_text()
    compiled = set(programs._loaded)
    for slider in thermal_controls(designs.base_study(text)):
        for end in slider.span or ():
            edits = {slider.path: explorer.with_unit(end, slider.unit)}
            assert "facts" in live.answer({"text": text, "edits": edits}, 0)
    assert set(programs._loaded) == compiled


def test_a_file_that_points_at_another_is_refused(tmp_path):
    (tmp_path / "a.h5").write_bytes((FORMATS / "sweep-1.h5").read_bytes())
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        del file["span"]
        file["span"] = h5py.ExternalLink(str(FORMATS / "sweep-1.h5"), "span")
    with pytest.raises(explorer.InputError, match="other files"):
        explorer.open_file(tmp_path / "a.h5")


def test_jobs_are_limited_and_can_be_cancelled():
    import time

    def work(job):
        for _ in range(2000):
            job.report("working")
            time.sleep(0.005)

    jobs = Jobs()
    started = [jobs.get(jobs.start(work)) for _ in range(MOST_RUNNING)]
    with pytest.raises(explorer.InputError, match="running already"):
        jobs.start(work)
    jobs.close()
    for _ in range(1000):
        time.sleep(0.005 * any(job.running for job in started))
    assert {job.error for job in started} == {"Cancelled."}


def test_a_damaged_link_is_explained():
    with pytest.raises(explorer.InputError, match="damaged"):
        designs.from_link(designs.to_link({"text": HEMT.read_text(), "edits": {}})[:-40])


@pytest.mark.slow
def test_hundreds_of_ports_are_shown_as_maps(app):
    study = hbt_row(150)
    upload(app, "row.toml", study.text.encode())
    expect(app.locator("#ports .scatterlayer .point")).to_have_count(150)
    expect(app.locator("#zth .scatterlayer .trace")).to_have_count(3)
    expect(app.locator("#map")).to_contain_text("not to scale")
    turn_to(app, "Dynamics")
    expect(app.locator("#bode")).to_contain_text("heating all ports")


@pytest.mark.slow
def test_scattered_designs_open_and_can_be_clicked(app):
    upload(app, "listed.h5", (FORMATS / "sweep-2.h5").read_bytes())
    dot = app.locator("#sweep-map .scatterlayer .point")
    expect(dot).to_have_count(1)
    expect(app.locator("#sweep-parallel .parcoords")).not_to_have_count(0)
    box = dot.bounding_box()
    app.mouse.click(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
    expect(peak(app)).to_have_text(
        solved({"fingers.pitch": "20 um", "layers.substrate.material": "cu"})
    )


@pytest.mark.slow
def test_a_structure_is_drawn_and_follows_its_controls(app):
    changes = {"analysis.tolerance": 0.05, "blocks.via1": None}
    study = explorer.load_study(REFERENCE / "structure-via.toml", changes)
    upload(app, "via.toml", study.text.encode())
    expect(peak(app)).to_have_text(solved(study=study))
    assert "via2 (m_au)" in app.evaluate(
        "document.querySelector('#section .js-plotly-plot').data.flatMap(trace => trace.text)"
    )
    enter(control(app, "blocks.via2.center.x").get_by_role("textbox"), "35 um")
    expect(peak(app)).to_have_text(solved({"blocks.via2.center.x": "35 um"}, study))
    app.get_by_role("button", name="Remove block").click()
    expect(peak(app)).to_have_text(solved(study=study.with_values({"blocks.via2": None})))


@pytest.mark.slow
def test_a_measured_curve_is_fitted_once_it_has_its_power(app):
    turn_to(app, "Measured")
    rows = (
        f"{t:.6e};{25 + 2 * z:.6e}".replace(".", ",") for t, z in zip(TIMES, step(), strict=True)
    )
    content = "\n".join(["t (s);T (°C)", "0;25", *rows]).encode("cp1252")
    file = {"name": "../a.csv", "mimeType": "text/plain", "buffer": content}
    app.set_input_files("#curve-upload input", file)
    expect(app.locator("#curve-problem")).to_contain_text("a.csv holds temperatures")
    enter(app.locator("#curve-power"), "2 W")
    expect(app.locator("#curve-facts")).to_contain_text("7 K/W")
    for chart in ("residual", "spectrum", "cumulative", "differential"):
        expect(app.locator(f"#curve-{chart} .scatterlayer .trace")).to_have_count(1)
    assert saved(app, "Save netlist").read_text().count("\nRf_") == 4
