"""`labctl check`, `labctl emulate` and `pytest --bench`, as an operator runs them."""

import contextlib
import json
import subprocess
import sys
from importlib.metadata import entry_points
from pathlib import Path

import numpy as np
import pytest
import yaml

from labctl.bench.assembly import ROLES, is_simulated, open_bench
from labctl.bench.loading import load_bench
from labctl.errors import DeviceError, InputError
from labctl_simulators.emulators.rack import emulate
from tests.drivers.rigs import LABCTL, SMALL, wait_until


def labctl(*arguments):
    return subprocess.run([*LABCTL, *map(str, arguments)], capture_output=True, encoding="utf-8", check=False)


@contextlib.contextmanager
def emulator(path, *options):
    with subprocess.Popen(
        [*LABCTL, "emulate", "--bench", str(SMALL), "--write", str(path), *options]
    ) as process:
        try:
            wait_until(lambda: path.exists() or process.poll() is not None, timeout_s=120.0)
            yield process
        finally:
            process.terminate()


def written(settings, folder):
    (folder / "bench.yaml").write_text(yaml.safe_dump(settings.model_dump(mode="json")))
    return folder / "bench.yaml"


def test_the_main_procedure_is_as_accurate_over_the_emulators(tmp_path):
    bench, runs = tmp_path / "emulated.yaml", {name: tmp_path / name for name in ("simulated", "emulated")}
    run = ("run", "cross-polarization", "--no-report", "--seed", "3", "--bench")
    with emulator(bench, "--seed", "3") as process:
        settings = load_bench(bench)
        assert not settings.simulation
        assert not {"simulated", "remote"} & {getattr(settings, role).device.backend for role in ROLES}
        for arguments in (
            (*run, SMALL, "--out", runs["simulated"]),
            (*run, bench, "--out", runs["emulated"]),
        ):
            assert (done := labctl(*arguments)).returncode == 0, done.stderr
        assert not (runs["emulated"] / "truth.fits").exists()
        assert "relative_error" in labctl("emulate", "--score", runs["emulated"]).stdout
    simulated, emulated = (json.loads((folder / "summary.json").read_text()) for folder in runs.values())
    # Digging ends at the first step under the target, so noise decides how far under.
    assert emulated["target_reached"] and simulated["target_reached"]
    # Error bars hardly scatter, as errors do. Error / σ over 49 pixels scatters by 0.07.
    assert emulated["relative_sigma"] < 1.5 * simulated["relative_sigma"]
    assert 0.55 < emulated["error_over_sigma"] < 1.5
    if sys.platform != "win32":
        assert process.returncode == 0
        assert not bench.exists()


@pytest.mark.skipif(sys.platform == "win32", reason="quotes as a POSIX shell does")
def test_the_emulator_names_its_file_as_one_would_type_it(tmp_path):
    command = [*LABCTL, "emulate", "--bench", str(SMALL), "--write", "my bench.yaml"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert "--bench 'my bench.yaml'" in process.stdout.readline()
        finally:
            process.terminate()


def test_check_reports_every_device_and_moves_nothing(rig, tmp_path):
    rack, settings = rig(timeout_s=None)
    done = labctl("check", "--bench", written(settings, tmp_path))
    assert done.returncode == 0, done.stderr
    assert [line.split()[:2] for line in done.stdout.splitlines()] == [["ok", role] for role in ROLES]
    assert not any(motor.moves for motor in rack.motors.values())


def test_check_says_what_it_understood_of_the_mirror_and_draws_it(rig, tmp_path):
    flat, gain_m = np.full((16, 16), 0.5), np.full((16, 16), 1e-8)
    flat[3, 4], gain_m[0, :2] = 0.6, (1e-9, 1e-11)
    flat[3, 5] = 0.45
    np.savetxt(tmp_path / "flat.txt", flat.ravel())
    np.save(tmp_path / "gain.npy", gain_m)
    files = {"mirror.flat": str(tmp_path / "flat.txt"), "mirror.gain": str(tmp_path / "gain.npy")}
    _, settings = rig(
        timeout_s=None,
        devices=files,
        quirks=["meter-zeroed-in-light"],
        overrides={"optics.aperture.shape": "circle"},
    )
    done = labctl("check", "--bench", written(settings, tmp_path), "--picture", tmp_path / "maps.png")
    assert done.returncode == 0, done.stderr
    for fact in (
        "flat read in fractions of 200 V",
        "spans 90 to 120 V",
        "largest step is 30 V, from (3, 4) to (3, 5)",
        "2 actuators are weak (short of ±500 nm), 0 of them in the beam",
        "leave out the 1 weakest",
        "warning: monitor: it reads -1e-06 W with the laser off",
    ):
        assert fact in done.stdout
    title, *rows = done.stderr.splitlines()
    assert title.endswith("90 V  .:-=+*#%@  120 V")
    assert rows[-4] == "  " + "==" * 4 + "@@.." + "==" * 10
    assert (tmp_path / "maps.png").read_bytes().startswith(b"\x89PNG")


def test_check_and_opening_report_all_failures_together(rig, tmp_path):
    changes = {
        "polarizer.rotator.port": str(tmp_path / "absent"),
        "mirror.flat": str(tmp_path / "absent.fits"),
    }
    rack, settings = rig(devices=changes, timeout_s=None)
    rack.laser.open_door()
    rack.monitor.sensor = ("no sensor", 0, 0)
    done = labctl("check", "--bench", written(settings, tmp_path))
    failed = {line.split()[1]: line for line in done.stdout.splitlines() if line.startswith("FAILED")}
    cures = {
        "laser": "close the door",
        "mirror": "check the path",
        "polarizer": "list ports",
        "monitor": "plug one in",
    }
    assert failed.keys() == cures.keys()
    assert all(cure in failed[role] for role, cure in cures.items())
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    with pytest.raises(DeviceError, match=r"(?s)mirror: .*polarizer: .*monitor: "), open_bench(settings):
        pass


def test_pytest_runs_the_conformance_suite_on_a_lab_s_bench_without_moving_it(rig, tmp_path):
    rack, settings = rig(timeout_s=None)
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-p",
        "no:cacheprovider",
        "--bench",
        str(written(settings, tmp_path)),
    ]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    assert " passed, " in done.stdout and " skipped" in done.stdout
    assert not any(motor.moves for motor in rack.motors.values())
    assert rack.laser.registers[0x38] == 1000


def test_emulate_keeps_an_operator_s_file_and_names_the_models(tmp_path):
    settings, own = load_bench(SMALL), tmp_path / "lab.yaml"
    own.write_text("extends: paper\n")
    with pytest.raises(InputError, match="not written by"), emulate(settings, own, 0, {}):
        pass
    assert own.read_text() == "extends: paper\n"
    with (
        pytest.raises(InputError, match=r"ROTATOR\+INSERTER"),
        emulate(settings, tmp_path / "new.yaml", 0, {"analyzer": "ell14"}),
    ):
        pass


def test_an_unknown_quirk_is_refused(tmp_path):
    done = labctl("emulate", "--bench", SMALL, "--write", tmp_path / "new.yaml", "--quirk", "color")
    assert done.returncode == 1 and "choose from exposure-steps" in done.stderr


def test_the_shipped_real_bench_is_valid():
    assert not is_simulated(load_bench("hardware"))


def test_every_driver_key_is_in_the_manual():
    manual = (Path(__file__).parents[2] / "docs" / "reference" / "backends.md").read_text("utf-8")
    for point in entry_points(group="labctl.backends"):
        if point.value.startswith("labctl_drivers."):
            schema = point.load().options.model_json_schema()
            for section in (schema, *schema.get("$defs", {}).values()):
                assert not [key for key in section.get("properties", ()) if f"`{key}`" not in manual], (
                    point.name
                )
