"""Two hundred seeded edits and actions, with each of the server's answers delayed at random."""

import random

import numpy as np
import pytest

import explorer
from dashboards.app import building
from tests.dashboards.served import (
    at_rest,
    choose,
    dashboard,
    field,
    is_greyed,
    open_slowly,
    plotted,
    take_hold,
    turn_to,
)

LAG = "((seed) => () => 500 * ((seed = (seed * 16807) % 2147483647) / 2147483647) ** 2)(7)"
TEXTS = {
    "fingers.pitch": ["12 um", "21 um", "35 um", "50 um", "0.1 um", "[20 um, 30 um]"],
    "fingers.count": ["2", "3", "3", "4", "6", "x"],
    "fingers.width": ["40 um", "75 um", "0.11 mm"],
    "ambient": ["25 degC", "85 degC", "310 K", "85"],
    "layers.substrate.thickness": ["50 um", "75 um", "100 um"],
}
PANEL = """() => Object.fromEntries([...document.querySelectorAll("#panel [data-path]")].map(
  (row) => [row.dataset.path, row.querySelector("input, select").value]))"""
# Note the panel at the very click, and every message since.
WITNESS = f"""() => {{
  const notice = document.querySelector("#notice");
  addEventListener("click", ({{ target }}) => {{
    if (target.id === "save-study") [window.atClick, window.said] = [({PANEL})(), ""];
  }}, true);
  const listener = new MutationObserver(() => (window.said += notice.textContent));
  listener.observe(notice, {{ childList: true }});
}}"""


def download(page, meanwhile=lambda: None):
    """Return the saved study, which must be the panel's, or None if the page says why not."""
    files = []
    page.on("download", keep := lambda file: files.append(file))
    turn_to(page, "Export")
    page.click("#save-study")
    meanwhile()
    for _ in range(2000):
        if files or "First correct" in page.evaluate("said"):
            break
        page.wait_for_timeout(20)
    page.remove_listener("download", keep)
    texts = page.evaluate("atClick")
    if not files:
        assert "First correct" in page.evaluate("said")
        return None
    study = explorer.load_study(files[0].path())
    shown = {path.split(".")[1] for path in texts if path.startswith("layers.")}
    assert shown == set(study.layers)
    assert ("power.pulse.duty" in texts) == ("power.pulse.duty" in study.values)
    twin = study.with_values({path: text for path, text in texts.items() if text})
    for path, text in texts.items():
        expected = twin.value(path) if text else None
        assert study.value(path) == expected or np.allclose(study.value(path), expected, 1e-5, 0)
    return study


def check_at_rest(page):
    """Compare three views with a solve of the saved study. Return how many were current."""
    at_rest(page)
    study, current = download(page), 0
    solution = study and explorer.solve_study(study, step=False)
    for view, chart in {
        "Design": "#headline",
        "Optimise": "#before",
        "Sweep": "#sweep-map",
    }.items():
        turn_to(page, view)
        at_rest(page)
        if is_greyed(page, chart):
            assert view == "Sweep" or not study
            continue
        assert study, view
        if view == "Design":
            label = "Pulsed peak rise" if solution.pulse_rise is not None else "Peak rise"
            assert f"{label}\n{solution.headline()[label]}" in page.inner_text(chart)
        elif view == "Optimise":
            assert f"peak rise {solution.peak_rise:.2f} K" in page.inner_text(chart)
        else:
            pitch = plotted(page, "sweep-map", "x")[0]
            swept = explorer.solve_study(study, {"fingers.pitch": f"{pitch} um"}, step=False)
            expected = swept.operating_peaks.max()
            shown = plotted(page, "sweep-map", "y")[0] + 273.15 - swept.ambient
            np.testing.assert_allclose(shown, expected, 2e-3)
        current += 1
    return current


@pytest.mark.slow
def test_random_edits_and_actions(page, tmp_path):
    rng = random.Random(35)
    start = building.starting_point().with_values({"sweep": None, "probes": None})
    (path := tmp_path / "start.toml").write_text(start.with_values({"fingers.count": 3}).text)

    def typed():
        key = rng.choice(list(TEXTS))
        field(page, key).fill(rng.choice(TEXTS[key]))
        page.keyboard.press(rng.choice(["Enter", "Enter", "Tab", "Escape", "End"]))

    def dragged():
        take_hold(page, rng.choice(["fingers.width", "fingers.pitch", "ambient"]))(rng.random() / 2)
        page.mouse.up()

    def click_any(selector):
        page.evaluate(
            "(selector) => [...document.querySelectorAll(selector)].at(-1)?.click()", selector
        )

    def sweep():
        turn_to(page, "Sweep")
        page.locator("#sweep-rows .range").first.wait_for()
        click_any("#sweep-run")

    actions = {
        typed: 8,
        dragged: 2,
        sweep: 1,
        lambda: field(page, "layers.substrate.material").select_option(rng.choice(["si", "cu"])): 1,
        lambda: choose(page, "#add", rng.choice(["Layer below", "Pulsed power"])): 1,
        lambda: click_any(
            "details:has([data-path^='layers.layer'], [data-path$=duty]) > button"
        ): 1,
        lambda: click_any(".problem:not(:empty) + .revert"): 3,
        lambda: click_any(rng.choice(["#undo", "#undo", "#redo"])): 2,
        lambda: turn_to(page, rng.choice(["Design", "Dynamics", "Optimise"])): 1,
        lambda: outcomes.append(download(page, rng.choice([typed, lambda: None]))): 4,
    }
    outcomes, current = [], 0
    with dashboard(path) as url:
        open_slowly(page, url, LAG).evaluate(WITNESS)
        sweep()
        for step in range(1, 201):
            rng.choices(list(actions), list(actions.values()))[0]()
            page.wait_for_timeout(rng.choice([0, 0, 30, 200]))
            if step % 25 == 0:
                page.keyboard.press("Tab")
                current += check_at_rest(page)
    assert sum(study is not None for study in outcomes) >= 10
    assert None in outcomes
    assert current >= 6
