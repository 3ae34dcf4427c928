"""The pages of `labctl view` and `labctl live` in headless Chromium."""

import contextlib
import re
import shutil

import numpy as np
import pytest

from tests.remote.served import HERE, PATIENCE_S, Served, page_command, start_question, until

pytestmark = pytest.mark.browser

MARKUP = "<img src=x onerror=\"document.title='run'\"><b>bold</b>"

# The middle of the canvas's pixels that pass a test on (red, green, blue), from its lower left corner.
CENTRE = """([id, test]) => {
    const canvas = document.getElementById(id), passes = new Function("r", "g", "b", `return ${test}`);
    const withoutColourBar = [0, 0, 0.8 * canvas.width, canvas.height];
    const { data, width, height } = canvas.getContext("2d").getImageData(...withoutColourBar);
    let [left, right, bottom, top] = [Infinity, -Infinity, Infinity, -Infinity];
    for (let at = 0; at < width * height; at++) {
        if (data[4 * at + 3] < 255 || !passes(...data.subarray(4 * at, 4 * at + 3))) continue;
        const [x, y] = [at % width, height - Math.floor(at / width)];
        [left, right] = [Math.min(left, x), Math.max(right, x)];
        [bottom, top] = [Math.min(bottom, y), Math.max(top, y)];
    }
    return left <= right ? [(left + right) / 2, (bottom + top) / 2] : null;
}"""


@contextlib.contextmanager
def browsing(url):
    """The page must raise no error and ask no other site."""
    from playwright.sync_api import expect, sync_playwright

    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    assert chromium, "install Chromium, and put it on PATH"
    expect.set_options(timeout=1000 * PATIENCE_S)
    with sync_playwright() as playwright:
        # No name resolves, so the page works with no internet, and the browser cannot leave loopback.
        offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        browser = playwright.chromium.launch(executable_path=chromium, args=[offline])
        page = browser.new_page(viewport={"width": 1400, "height": 900})
        problems = []
        page.on("request", lambda request: request.url.startswith(url) or problems.append(request.url))
        page.on("pageerror", problems.append)
        page.on("console", lambda line: line.type == "error" and problems.append(line.text))
        page.goto(url)
        yield page
        browser.close()
        assert problems == []


@pytest.fixture
def watched(tmp_path):
    with (
        Served(tmp_path) as served,
        page_command("view", "--server", served.address) as (_, url),
        browsing(url) as page,
    ):
        yield served, page


def test_the_page_shows_a_second_mirror_and_a_filter(tmp_path):
    from playwright.sync_api import expect

    parent, bench = HERE.parent / "benches" / "small-two-mirrors.yaml", tmp_path / "two.yaml"
    bench.write_text(f"extends: {parent}\nfilter: {{device: {{backend: simulated}}}}")
    with (
        Served(tmp_path, bench=bench) as served,
        served.client() as client,
        page_command("view", "--server", served.address) as (_, url),
        browsing(url) as page,
    ):
        client.second_mirror.apply(np.pad(np.full((2, 5), 4e-8), ((13, 3), (2, 11))))
        expect(page.locator("#devices")).to_contain_text("second_mirrorpeak 40 nm")
        expect(page.locator("#devices")).to_contain_text("1000 nm, 0 nm wide")
        assert page.evaluate(CENTRE, ["second_mirror", "r > 150 && g < 50"])
        assert not page.evaluate(CENTRE, ["mirror", "r > 150 && g < 50"])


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


def test_the_alignment_page_marks_the_star_and_zooms(small_bench, tmp_path):
    from playwright.sync_api import expect

    bench = tmp_path / "bench.yaml"
    bench.write_text(f"extends: '{small_bench}'\nsimulation: {{camera: {{star_offset_pixels: [1.5, -3]}}}}\n")
    with page_command("live", "--bench", bench, "--spots") as (_, url), browsing(url) as page:
        expect(page.locator("#state")).to_have_text("live")
        expect(page.locator("#figures")).to_contain_text(re.compile(r"x −(0\.9|1\.0)\d, y \+0\.[45]\d λ/D"))
        expect(page.locator("#figures")).to_contain_text("none; the peak fills 60 %")
        expect(page.locator("#devices")).to_contain_text("ON, set to")
        expect(page.locator("#queue")).to_be_hidden()

        def star_to_hole():
            star = page.evaluate(CENTRE, ["frame", "r == 32 && g == 224 && b == 96"])
            return np.subtract(page.evaluate(CENTRE, ["frame", "r < 10 && g > 220 && b > 250"]), star)

        # The hole's centre is 12 pixels right of and above the bench file's star.
        whole = star_to_hole()
        assert whole[0] / whole[1] == pytest.approx(15 / 10.5, rel=0.05)
        page.locator("#frame").hover(position={"x": 600, "y": 200})
        page.mouse.wheel(0, -100)
        until(lambda: star_to_hole() == pytest.approx(whole * 2**0.5, rel=0.05))
        page.locator("#frame").dblclick()
        until(lambda: star_to_hole() == pytest.approx(whole, rel=0.05))


def test_the_alignment_page_commands_and_another_page_cannot(small_bench, tmp_path):
    from playwright.sync_api import expect

    with page_command("live", "--bench", small_bench, "--out", tmp_path) as (_, url), browsing(url) as page:
        for label, value, place, shown in (
            ("Power", "2", "#devices", "ON, set to 2 %"),
            ("Power", "90", "#answer", "refused"),
            ("Exposure", "0.002", "#figures", "0.002 s, fixed"),
        ):
            page.get_by_label(label).fill(value)
            page.get_by_label(label).press("Enter")
            expect(page.locator(place)).to_contain_text(shown)
        page.get_by_text("Save a frame").click()
        expect(page.locator("#answer")).to_contain_text(f"Saved {tmp_path}")
        page.get_by_role("button", name="Automatic").click()
        expect(page.locator("#figures")).to_contain_text("automatic")

        (tmp_path / "other.html").write_text(f"<form method=post action={url}request><button>Go</button>")
        other = page.context.browser.new_page()
        other.goto((tmp_path / "other.html").as_uri())
        with other.expect_response(f"{url}request") as sent:
            other.locator("button").click()
        assert sent.value.status == 403 and len(list(tmp_path.glob("*.fits"))) == 1
