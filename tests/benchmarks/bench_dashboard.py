import statistics
import time

import explorer
from dashboards.app import building
from tests.benchmarks.timing import show
from tests.chromium import chromium
from tests.dashboards.served import (
    at_rest,
    choose,
    dashboard,
    field,
    open_slowly,
    peak,
    settled,
    take_hold,
    wait_for_traces,
)

# From an event until the end of the first frame at which a condition holds, in ms.
STOPWATCH = """([event, condition]) => {
  const holds = new Function(`return ${condition}`);
  window.lap = new Promise((done) => addEventListener(event, ({ timeStamp }) => {
    const look = () => requestAnimationFrame(() => setTimeout(
      () => (holds() ? done(performance.now() - timeStamp) : look())));
    look();
  }, { capture: true, once: true }));
}"""
PREVIEW = "zth.preview.status()"
SOLVED = "!zth.preview.isPainted()"
DEVICES = (
    ("GaN HEMT template", "buffer"),
    ("gan-packaged", "buffer"),
    ("hbt-mesa-shunt", "substrate"),
    ("hbt-full-cell", "substrate"),
    ("gan-full-device", "buffer"),
)


def lap(page, event, condition, action):
    page.evaluate(STOPWATCH, [event, condition])
    action()
    return page.evaluate("window.lap")


def drag(page, study, path):
    """Return the times to a preview, of a frame and to the result, and the preview's error."""
    page.evaluate(STOPWATCH, ["pointerdown", PREVIEW])
    move = take_hold(page, path)
    move(0.3)
    begins = page.evaluate("window.lap")
    frames = []
    for step in range(40):  # while the server is still gathering frames
        frames.append(lap(page, "pointermove", "true", lambda s=step: move(0.31 + s / 200)))
    at_rest(page)
    previews = {}
    for share in (0.09, 0.61, 0.34):
        move(share)
        at_rest(page)
        if page.evaluate(PREVIEW):
            previews[field(page, path).input_value()] = float(peak(page).inner_text()[:-2])
    result = lap(page, "pointerup", SOLVED, page.mouse.up)
    page.click("#undo")
    at_rest(page)
    errors = [
        abs(rise / explorer.solve_study(study, {path: text}, dynamic=False).peak_rise - 1)
        for text, rise in previews.items()
    ]
    return begins, statistics.median(frames), result, max(errors)


def run(_):
    with chromium() as browser:
        page = browser.new_page(viewport={"width": 1366, "height": 768})
        began = time.perf_counter()
        with dashboard() as url:
            open_slowly(page, url, "() => 0").set_default_timeout(600_000)
            wait_for_traces(page, "zth")
            show("first plots, empty cache", f"{time.perf_counter() - began:.1f} s", "target 4 s")
            for name, layer in DEVICES:
                study = building.starting_point(name)
                choose(page, "#example", name)
                at_rest(page)
                for path in ("fingers.pitch", f"layers.{layer}.thickness"):
                    settled(page)
                    begins, frame, result, error = drag(page, study, path)
                    start = f"target {3000 if study.blocks else 500} ms"
                    show(f"{name}, {path}: preview begins", f"{begins:.0f} ms", start)
                    show("  a move to its frame, median", f"{frame:.0f} ms", "target 50 ms")
                    show("  the preview's worst error", f"{error:.2%}", "target 1%")
                    end = "the coarse one" if study.blocks else "target 400 ms"
                    show("  release to the result", f"{result:.0f} ms", end)
