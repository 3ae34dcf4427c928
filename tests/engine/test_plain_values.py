"""What a person writes comes back as it was written, or is refused."""

import json
import subprocess
import sys

import pytest
from astropy.io import fits

from labctl.bench.loading import load_bench
from labctl.engine.runner import run_procedure
from labctl.errors import InputError
from labctl.records.fits import Image, read_images, write_images
from labctl.records.folder import RunFolder
from labctl.version import __version__
from tests.commands import labctl
from tests.engine.support import write_script


@pytest.fixture
def run(small_bench, tmp_path):
    def run(body):
        script = write_script(tmp_path, f"import astropy.units as u\n{body}")
        return run_procedure(script, small_bench, out=tmp_path / "run", report=False)

    return run


@pytest.mark.parametrize(
    "line",
    [
        "step(lambda lab: {'a': [1.5 * u.nm]})(lab)",
        "lab.keep('a', np.ones(3) * u.nm)",
        "lab.summarize(a=[1.5 * u.nm])",
        "lab.mirror.apply(np.full((16, 16), 1e-9) * u.nm)",
        "lab.take_frame(1 * u.nm)",
    ],
)
def test_a_quantity_is_refused_by_its_unit(run, line):
    assert "a quantity in nm" in run(f"def procedure(lab): {line}").error


def test_any_keys_are_stored_and_an_exposure_is_of_the_whole_detector(run):
    outcome = run(
        "SCAN = {90.0: 1.0, (1, 2): [3], np.float64(0.5): None, 'a': {7: 8}}\n"
        "def procedure(lab):\n"
        "    assert step(lambda lab: SCAN)(lab) == SCAN\n"
        "    lab.keep('scan', SCAN)\n"
        "    assert lab.camera.expose(1e-4).counts.shape == (48, 56)\n"
        "    lab.camera.expose()"
    )
    assert "lab.camera.expose() missing 1 required positional argument: 'exposure_s'" in outcome.error
    assert RunFolder(outcome.folder).load("scan") == {90.0: 1.0, (1, 2): [3], 0.5: None, "a": {7: 8}}


@pytest.mark.parametrize(
    "text", ["é λ 🔭", r"C:\new\u00e9", "it's \n long " * 20 + "&", "'" * 80, "λ" * 40, ""]
)
def test_any_text_comes_back_from_a_fits_header(tmp_path, text):
    write_images(tmp_path / "a.fits", [Image("", None, {"PURPOSE": (text, "comment")})])
    with fits.open(tmp_path / "a.fits") as units:
        units.verify("exception")
    assert read_images(tmp_path / "a.fits")["PRIMARY"][1]["PURPOSE"] == text


@pytest.mark.parametrize("text", ["1.50", "1e3", "007", "12", "true"])
def test_text_that_looks_like_a_number_stays_as_written(small_bench, tmp_path, text):
    script = write_script(tmp_path, "def procedure(lab, note: str, size: float = 0.0): ...")
    options = ["--out", tmp_path / "run", "--no-report", "--set", f"note={text}", "--set", "size=1.50"]
    labctl("run", script, "--bench", small_bench, *options)
    assert RunFolder(tmp_path / "run").description()["parameters"] == {"note": text, "size": 1.5}
    (tmp_path / "lab.yaml").write_text(f"extends: paper\nname: {text}")
    assert load_bench(tmp_path / "lab.yaml").name == text
    with pytest.raises(InputError, match="double quotes"):
        run_procedure(script, small_bench, parameters={"note": 1.5})


def test_a_legacy_code_page_is_read_or_refused_but_not_garbled(tmp_path):
    def name(text, encoding):
        (tmp_path / "lab.yaml").write_bytes(f"extends: paper\nname: {text}".encode(encoding))
        return load_bench(tmp_path / "lab.yaml").name

    assert name("Стенд 2", "cp1251") == "Стенд 2"
    assert name("Größe été", "cp1252") == "Größe été"
    assert name("bench # 光学实验台", "gbk") == "bench"
    with pytest.raises(InputError, match="Save the file as UTF-8"):
        name("光学实验台", "gbk")


def test_procedures_are_listed_with_units_defaults_and_meanings(tmp_path):
    body = '''
    def procedure(
        lab, runs: list[Path], mode: Literal["a", "b"] = "a",
        wait_s: Annotated[float, Field(gt=0, description="Between frames.")] = 1e-4,
    ):
        """Waits."""
    '''
    printed = " ".join(labctl("procedures", write_script(tmp_path, body)).split())
    assert "script: Waits. runs (required) Takes a list, each a path. mode = a Takes one of: a, b." in printed
    assert "wait_s = 0.0001 Between frames. Takes a number that is above 0, in seconds." in printed
    assert all(name in labctl("procedures", tmp_path) for name in ("Waits.", "cross-polarization"))
    assert (
        "photons"
        in json.loads(labctl("procedures", "cross-polarization", "--json"))["parameters"]["properties"]
    )


def test_the_version_and_a_help_whose_switches_take_no_value():
    def printed(*arguments):
        return subprocess.run(
            [sys.executable, "-m", "labctl", *arguments], capture_output=True, text=True
        ).stdout

    assert printed("--version") == f"labctl {__version__}\n"
    assert "procedures" in printed()
    assert "--no-report" in labctl("run", "--help") and "bool" not in labctl("run", "--help")
