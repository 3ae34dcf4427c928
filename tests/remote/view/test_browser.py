"""The live page in headless Chromium."""

import shutil
import subprocess
import sys

import numpy as np
import pytest

from tests.remote.served import PATIENCE_S, Served, start_question

pytestmark = pytest.mark.browser

MARKUP = "<img src=x onerror=\"document.title='run'\"><b>bold</b>"

# The centre of the canvas's pixels that pass a test on (red, green, blue), from its lower left corner.
CENTRE = """([id, test]) => {
    const canvas = document.getElementById(id), passes = new Function("r", "g", "b", `return ${test}`);
    const withoutColourBar = [0, 0, 0.8 * canvas.width, canvas.height];
    const { data, width, height } = canvas.getContext("2d").getImageData(...withoutColourBar);
    let [count, x, y] = [0, 0, 0];
    for (let at = 0; at < width * height; at++) {
        if (data[4 * at + 3] < 255 || !passes(...data.subarray(4 * at, 4 * at + 3))) continue;
        [count, x, y] = [count + 1, x + (at % width), y + height - Math.floor(at / width)];
    }
    return count ? [x / count, y / count] : null;
}"""


@pytest.fixture
def watched(tmp_path):
    """A server, and a page that shows it. The page must raise no error and ask no other site."""
    from playwright.sync_api import expect, sync_playwright

    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    assert chromium, "install Chromium, and put it on PATH"
    expect.set_options(timeout=1000 * PATIENCE_S)
    with Served(tmp_path) as served, sync_playwright() as playwright:
        command = [sys.executable, "-m", "labctl", "view", "--server", served.address, "--port", "0"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as view:
            try:
                url = view.stdout.readline().split()[-1]
                # No name resolves, so the page works with no internet, and the browser cannot leave loopback.
                offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
                browser = playwright.chromium.launch(executable_path=chromium, args=[offline])
                page = browser.new_page(viewport={"width": 1400, "height": 900})
                problems = []
                page.on(
                    "request", lambda request: request.url.startswith(url) or problems.append(request.url)
                )
                page.on("pageerror", problems.append)
                page.on("console", lambda line: line.type == "error" and problems.append(line.text))
                page.goto(url)
                yield served, page
                browser.close()
                assert problems == []
            finally:
                view.terminate()


def test_the_page_follows_the_bench(watched):
    from playwright.sync_api import expect

    served, page = watched
    expect(page.locator("#state")).to_have_text("idle")
    with served.client() as client:
        surface_m = np.zeros((16, 16))
        surface_m[13, 3], surface_m[2, 11] = 40e-9, -40e-9
        client.mirror.apply(surface_m)
        client.analyzer.rotate(88.5)
        expect(page.locator("#devices")).to_contain_text("88.500°")
        raised = page.evaluate(CENTRE, ["mirror", "r > 150 && g < 50"])
        lowered = page.evaluate(CENTRE, ["mirror", "b > 150 && r < 50"])
        # Row 0 is at the bottom: the raised actuator is 11 rows above and 8 columns left of the other.
        right, up = np.subtract(raised, lowered)
        assert up > 0
        assert right / up == pytest.approx(-8 / 11, rel=0.03)

        client.wait(client.submit("count", {"frames": 5, "say": MARKUP}))
        expect(page.locator("#contrast-caption")).to_have_text("1.00e-9 at iteration 4")
        assert page.evaluate(CENTRE, ["contrast", "b > 240 && r < 120"])
        expect(page.locator("#frame-caption")).to_contain_text("frame 4")
        # The hole's centre is 4 λ/D, or 12 pixels, right of and above the star, which is the frame's centre.
        hole = page.evaluate(CENTRE, ["frame", "r < 10 && g > 220 && b > 250"])
        frame = page.evaluate(CENTRE, ["frame", "true"])
        assert min(np.subtract(hole, frame)) > 50

        start_question(client, text=MARKUP)
        expect(page.locator("#prompt")).to_contain_text(MARKUP)
        expect(page.locator("#log")).to_contain_text(MARKUP)
        expect(page.locator("#queue")).to_contain_text("<b>bold</b>")
        expect(page.locator("#devices")).to_contain_text("ON, set to 5 %")
        assert page.locator("img, b, button, input, form").count() == 0

        client.emergency_stop()
        expect(page.locator("#stopped")).to_contain_text("emergency stop by")
        expect(page.locator("#devices")).to_contain_text("off")

    served.kill()
    expect(page.locator("#offline")).to_contain_text("out of date")
    served.start()
    expect(page.locator("#offline")).to_be_hidden()
    expect(page.locator("#state")).to_have_text("stopped")
