"""Pages of real runs on the small bench."""

import shutil
import textwrap

import pytest
from PIL import Image

from labctl.bench.loading import load_bench
from labctl.engine.control import Control
from labctl.engine.runner import run_procedure
from labctl.records.folder import RunFolder
from labctl.report.contents import Contents
from labctl.report.drawing import markup
from labctl.report.pictures.readme import write_picture
from labctl.report.sections.digging import points_of
from tests.report.pages import Page

MARKUP = '<script>alert("x")</script> & $\\frac{$ <b>'


def run(procedure, bench, out, overrides=None, **options):
    run_procedure(procedure, load_bench(bench, overrides), out=out / "run", seed=1, report=False, **options)
    return out / "run"


@pytest.fixture(scope="module")
def whole(small_bench, tmp_path_factory):
    companion = {"contrast": 1e-9, "x_lambda_over_d": 3.7, "y_lambda_over_d": 4.3}
    return run(
        "cross-polarization",
        small_bench,
        tmp_path_factory.mktemp("whole"),
        {"simulation.companion": companion},
        parameters={"method": "both", "split": True, "restore": "sum", "candidates": 8},
    )


def test_a_whole_run_shows_everything_and_needs_nothing(whole):
    page, summary = Page(whole), RunFolder(whole).summary()
    assert " ".join(page.sections) == (
        "summary images digging probing cross-field error-budget two-methods light-split probes calibrations "
        "times record"
    )
    assert all(address.startswith(("data:", "#")) for address in page.addresses)
    assert not page.tags & {"script", "link"}
    assert all(warning in page.top for warning in summary["warnings"])
    for key in ("contrast", "cross_contrast"):
        assert markup.number(summary[key]).replace("\u00a0", " ") in page.text
    assert page.figures["Before and after the hole"].count("x (λ/D)") == 8
    assert {"without polarizers", "polarizer alone", "analyzer alone", "with both polarizers"} <= set(
        page.figures["Contrast by iteration"]
    )
    assert "A companion is detected" in page.text
    for title, key in (
        ("Against the simulator's truth", "error_over_sigma"),
        ("The crossed method against the offset method", "methods_difference_over_sigma"),
    ):
        assert any(text.startswith(f"rms {summary[key]:.2f}σ") for text in page.figures[title])


def test_the_readme_picture_can_be_made(whole, tmp_path):
    write_picture(whole, tmp_path / "result.png")
    with Image.open(tmp_path / "result.png") as picture:
        assert picture.width > 3 * picture.height and len(picture.getcolors(10**6)) > 200


def test_damaged_files_are_named_at_the_top_and_the_rest_is_shown(whole, tmp_path):
    folder = RunFolder(
        shutil.copytree(whole, tmp_path / "run", ignore=shutil.ignore_patterns("frames", "probes*"))
    )
    folder.product_path("dominant_after").write_bytes(b"no zip")
    folder.result_path.write_bytes(b"no FITS")
    folder.summary_path.unlink()
    page = Page(folder.path, is_whole=False)
    assert all(text in page.top for text in ("Unfinished", "dominant_after.npz", "result.fits"))
    assert "Dominant, before" in page.figures["Before and after the hole"]
    assert "cross-field" not in page.sections and "digging" in page.sections


def test_steps_taken_back_are_marked_even_if_the_dig_left_no_product(small_bench, tmp_path):
    hole = {"shape": "annulus", "radius_lambda_over_d": [4.0, 5.5]}
    parameters = {"max_iterations": 8, "regularisation": [-2, -10], "target_contrast": 1e-12}
    folder = run("dark-hole", small_bench, tmp_path, {"hole": hole}, parameters=parameters)
    kept = [each["is_kept"] for each in RunFolder(folder).load("hole")["history"]]
    page = Page(folder)
    assert not all(kept) and "step taken back" in page.figures["Contrast by iteration"]
    assert "missed its target" in page.top and "misses its target" in page.text
    assert [point.is_kept for point in points_of(Contents(folder))] == kept
    cut_short = Contents(folder)
    cut_short.hole = lambda name: None
    assert [point.is_kept for point in points_of(cut_short)] == kept


def test_an_aborted_run_shows_how_far_it_got(small_bench, tmp_path):
    control = Control()

    def stop(kind, data):
        if kind == "contrast" and data["iteration"] == 1:
            control.abort("operator")

    page = Page(run("cross-polarization", small_bench, tmp_path, control=control, on_event=stop))
    assert "Aborted" in page.top and "Completed" not in page.top
    assert list(page.figures) == ["Before and after the hole", "Contrast by iteration"]


def test_a_calibration_run_shows_what_it_fitted(small_bench, tmp_path):
    folder = run("optics", small_bench, tmp_path, {"calibration.enabled": True})
    page, optics = Page(folder), RunFolder(folder).load("calibration_optics")["optics"]
    assert {"The fitted optics", "The camera"} <= page.figures.keys()
    assert "{:.2f}, {:.2f}".format(*optics["star_pixel"]) in page.text


def test_a_users_text_is_text_and_their_products_are_their_own(small_bench, tmp_path):
    script = tmp_path / "mine.py"
    source = f"""
        import numpy as np

        def procedure(lab, note: str = {MARKUP!r}):
            lab.take_frame(0.001, purpose=note)
            for iteration, contrast in enumerate([1e-6, float("nan"), -1e-9, 1e-8]):
                lab.report_contrast(iteration, contrast)
            for name in ("hole", "probes", "dominant_before", "light_split", "calibration_optics"):
                lab.keep(name, np.ones(3))
            lab.summarize(**{{note: [note]}}, model_error=note, calibrations=3, method=note)
            lab.log(note)
            lab.warn("look: " + note)
            raise ValueError("broken: " + note)
    """
    script.write_text(textwrap.dedent(source), "utf-8")
    page = Page(run(script, small_bench, tmp_path))
    assert not page.tags & {"script", "b"}
    assert all(text in page.top for text in ("Failed", f"broken: {MARKUP}", f"look: {MARKUP}"))
    assert f"model_error{MARKUP}" in page.text and "positive value: 2 points" in page.text
    assert list(page.figures) == ["The last frame", "Contrast by iteration"]


def test_a_page_shows_both_mirrors(small_bench, tmp_path):
    two = small_bench.with_name("small-two-mirrors.yaml")
    page = Page(run("dark-hole", two, tmp_path, parameters={"target_contrast": 1e-6}))
    assert "Second mirror" in page.figures["The two mirrors"]
