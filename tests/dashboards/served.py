"""Run the real dashboard command on a free loopback port, and drive its page."""

import signal
import subprocess
import sys
from contextlib import contextmanager


@contextmanager
def dashboard(*arguments, stderr=None):
    command = [sys.executable, "-m", "explorer", "dashboard", "--port", "0", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=stderr, text=True) as server:
        try:
            yield server.stdout.readline().split()[1]
        finally:
            server.send_signal(signal.SIGTERM)
            try:
                server.wait(20)
            finally:
                server.kill()


def fact(page, label, within="#headline"):
    name = page.get_by_text(label, exact=True)
    return page.locator(f"{within} div").filter(has=name).locator("dd")


def peak(page):
    return fact(page, "Peak rise")


def settled(page):
    """Wait until no later stage is to come."""
    page.wait_for_function("!document.querySelector('#live-status').textContent")


def choose(page, dropdown, option):
    (page.locator(dropdown) if isinstance(dropdown, str) else dropdown).click()
    page.get_by_role("option", name=option, exact=True).click()


def run_job(page, button, job):
    page.get_by_role("button", name=button, exact=True).click()
    page.wait_for_function(f"document.querySelector('#{job}-status').textContent != 'Done.'")
    finished(page, job)


def finished(page, job):
    status = f"document.querySelector('#{job}-status')"
    page.wait_for_function(f"{status}.textContent == 'Done.' || {status}.className == 'problem'")
    assert page.inner_text(f"#{job}-status") == "Done."


def plotted(page, name, key, trace=0):
    plot = f"document.querySelector('#{name} .js-plotly-plot')"
    return page.evaluate(f"Array.from({plot}._fullData[{trace}].{key})")


def saved(page, button):
    with page.expect_download() as download:
        page.get_by_role("button", name=button, exact=True).click()
    return download.value.path()


def upload(page, name, content, into="#upload"):
    file = {"name": name, "mimeType": "text/plain", "buffer": content}
    page.set_input_files(f"{into} input", file)


def control(page, path):
    return page.locator(f'[data-path="{path}"]')


def enter(field, text):
    field.fill(text)
    field.press("Enter")


def turn_to(page, view):
    page.locator("#view label", has_text=view).click()


def wait_for_traces(page, name, count=1):
    plot = f"document.querySelector('#{name} .js-plotly-plot')"
    page.wait_for_function(f"({plot}?.data || []).length >= {count}")


def click_plot(page, name, across, up):
    box = page.locator(f"#{name} .nsewdrag").bounding_box()
    place = box["x"] + across * box["width"], box["y"] + (1 - up) * box["height"]
    page.mouse.move(*place)
    page.wait_for_selector(f"#{name} .hovertext")
    page.mouse.click(*place)


# Holds every answer back for lag(route, body) ms, counts those under way, and can cut the line.
_SLOW_LINE = """
window.underWay = 0;
window.lag = () => 0;
const direct = window.fetch;
window.fetch = async (route, options) => {
  if (window.cut) throw new TypeError("no connection");
  underWay++;
  try {
    const wait = lag(String(route), options?.body);
    const reply = await direct(route, options);
    await new Promise((done) => setTimeout(done, wait));
    return reply;
  } finally {
    underWay--;
    window.lastAnswer = performance.now();
  }
};
"""


def open_slowly(page, url, lag="() => 400"):
    page.set_default_timeout(120_000)
    page.add_init_script(_SLOW_LINE)
    page.goto(url)
    peak(page).wait_for()
    page.evaluate(f"void (window.lag = {lag})")
    return page


def at_rest(page):
    page.wait_for_timeout(300)
    page.wait_for_function("!underWay && performance.now() - lastAnswer > 600")


def field(page, path):
    return control(page, path).locator("input, select")


def is_greyed(page, selector):
    return page.locator(selector).evaluate("(node) => getComputedStyle(node).opacity < 1")


def take_hold(page, path):
    """Press a slider's thumb, and return a function that drags it to a share of its range."""
    thumb = control(page, path).get_by_role("slider")
    thumb.hover()
    track = control(page, path).locator(".slider").bounding_box()
    page.mouse.down()
    return lambda share: page.mouse.move(track["x"] + share * track["width"], track["y"] + 10)
