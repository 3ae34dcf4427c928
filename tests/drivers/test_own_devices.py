"""A laboratory's own classes, further devices, a laser switched by hand, and no monitor."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import yaml

from labctl.bench.assembly import ROLES, open_bench
from labctl.bench.devices import Region
from labctl.bench.loading import load_bench
from labctl.engine.control import Control
from labctl.engine.runner import resume_run, run_procedure
from labctl.errors import DeviceError, InputError, RecordError
from labctl.records.folder import RunFolder
from tests.commands import labctl
from tests.drivers.rigs import LABCTL, SMALL
from tests.engine.support import abort_at, journal, write_script


def ours(name, **options):
    return {"backend": "python", "file": "our_lab.py", "class": name, **options}


@pytest.fixture
def bench_file(tmp_path):
    shutil.copy(Path(__file__).with_name("our_lab.py"), tmp_path)

    def write(**sections):
        (tmp_path / "lab.yaml").write_text(yaml.safe_dump({"extends": str(SMALL), **sections}))
        return tmp_path / "lab.yaml"

    return write


def all_ours(**camera):
    return {
        role: {"device": ours("Camera", **camera) if role == "camera" else ours("device")} for role in ROLES
    }


def test_a_bench_of_plain_classes_conforms_and_a_lagging_camera_does_not(bench_file, tmp_path):
    devices = {"shutter": ours("LaserShutter", log="log.txt")}
    bench = bench_file(**all_ours(), devices=devices)
    printed = labctl("check", "--bench", bench, "--conformance")
    assert "--move-hardware" in printed and "True" not in (tmp_path / "log.txt").read_text()
    printed = labctl("check", "--bench", bench, "--conformance", "--move-hardware")
    assert "skipped " not in printed and "shutter names itself" in printed
    assert "True False" in (tmp_path / "log.txt").read_text()

    command = [*LABCTL, "check", "--bench", bench_file(**all_ours(lag=1)), "--conformance", "--move-hardware"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stdout.count("FAILED")) == (1, 1) and "a frame behind" in done.stdout


def test_a_whole_frame_is_cropped_to_its_region(bench_file, tmp_path):
    (tmp_path / "ramp.py").write_text(
        "import numpy\nclass Ramp:\n def expose(self, *_): return numpy.arange(48 * 56).reshape(48, 56)"
    )
    with open_bench(load_bench(bench_file(camera={"device": ours("Ramp", file="ramp.py")}))) as bench:
        assert bench.camera.expose(1e-3, Region(2, 5, 1, 2)).counts.tolist() == [[117, 118]]


@pytest.mark.parametrize(
    ("role", "device", "message"),
    [
        ("camera", ours("Camra"), "Did you mean Camera"),
        ("camera", ours("Camera", lagg=1), "Did you mean lag"),
        ("camera", ours("Camera", lag="long"), "not a whole number"),
        ("camera", ours("Camera", file="our_lb.py"), "Did you mean our_lab.py"),
        ("camera", ours("Camera", file="lab.yaml"), "cannot load lab.yaml"),
        ("mirror", ours("Camera"), r"our_lab.py, line \d+: AttributeError"),
        ("mirror", ours("Focus"), "lacks apply"),
    ],
)
def test_a_mistake_in_the_class_or_its_entry_is_named(bench_file, role, device, message):
    with (
        pytest.raises(DeviceError, match=message),
        open_bench(load_bench(bench_file(**{role: {"device": device}}))),
    ):
        pass


def test_every_template_fills_its_role_and_pretends_nothing(tmp_path):
    labctl("init", tmp_path)
    templates = sorted((tmp_path / "devices").glob("*.py"))
    assert len(templates) == 7
    for template in templates:
        entry = template.read_text().split("\n\n")[2]
        (tmp_path / "config" / "lab.yaml").write_text(
            yaml.safe_dump({"extends": str(SMALL)} | yaml.safe_load(entry))
        )
        settings = load_bench(tmp_path / "config" / "lab.yaml")
        with (
            pytest.raises(DeviceError, match=rf"{template.name}, line \d+: NotImplementedError"),
            open_bench(settings) as bench,
        ):
            bench.monitor.read_power_w()
            bench.camera.expose(1e-3, Region(0, 0, 8, 8))


FURTHER = """
@step
def prepare(lab) -> float:
    lab.devices["shutter"].set_open(True)
    return lab.devices["focus"].move_by(step_m=1e-3)
@step
def look(lab) -> bool:
    return lab.devices["shutter"].get_state()
def procedure(lab):
    lab.summarize(focus_m=prepare(lab), was_open=[look(lab), look(lab)])
"""


@pytest.fixture
def further(bench_file):
    return bench_file(devices={"shutter": ours("Shutter", log="log.txt"), "focus": ours("Focus")})


def test_further_devices_are_journalled_made_safe_and_put_back_by_a_resume(further, tmp_path):
    run = tmp_path / "run"
    run_procedure(write_script(tmp_path, FURTHER), further, out=run, **abort_at("step", 2))
    assert (tmp_path / "log.txt").read_text().endswith("True False ")
    (call,) = [entry for entry in journal(run) if entry.get("role") == "focus"]
    assert call["action"] == "move_by"
    assert call["details"] == {"arguments": [], "keywords": {"step_m": 1e-3}, "result": 1e-3}
    assert journal(run)[0]["devices"]["focus"] == "Focus in our_lab.py"

    with (tmp_path / "our_lab.py").open("a") as file:
        file.write("# mended")
    with pytest.raises(RecordError, match=r"our_lab\.py has changed.*--accept script"):
        resume_run(run)
    summary = resume_run(run, accept=["script"], report=False).summary
    assert (summary["focus_m"], summary["was_open"]) == (1e-3, [True, True])
    assert any("focus was not put back" in text for text in summary["warnings"])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("lab.devices['focus'].jam()", "focus: our_lab.py, line"),
        ("lab.devices['focus'].forgotten()", "no async"),
        ("lab.devices['focus'].position_m = 1.0", "cannot be set"),
        ("lab.devices['focs']", "Did you mean focus"),
    ],
)
def test_a_further_devices_fault_ends_in_the_safe_state(further, tmp_path, line, message):
    script = write_script(tmp_path, f"def procedure(lab): lab.devices['shutter'].set_open(True); {line}")
    assert message in run_procedure(script, further, out=tmp_path / "run", report=False).error
    assert (tmp_path / "log.txt").read_text().split()[-1] == "False"


@pytest.mark.parametrize("name", ["laser", "bench", "my shutter"])
def test_a_further_device_cannot_take_a_roles_name(bench_file, name):
    with pytest.raises(InputError, match="devices"):
        load_bench(bench_file(devices={name: ours("Focus")}))


def by_hand(tmp_path, body, **limits):
    """The outcome, and what the operator was asked."""
    control, asked = Control(), []

    def on_event(kind, data):
        if kind == "prompt":
            asked.append(data["text"])
            control.answer("")

    settings = load_bench(SMALL, {"laser": {"device": {"backend": "by-hand"}, **limits}})
    script = write_script(tmp_path, f"def procedure(lab): {body}")
    options = {"control": control, "on_event": on_event, "report": False}
    return run_procedure(script, settings, out=tmp_path / "run", **options), asked


def test_the_operator_is_asked_to_keep_the_cap_and_to_switch_off_at_the_end(tmp_path):
    outcome, asked = by_hand(
        tmp_path,
        "lab.polarizer.set_inserted(True); lab.laser.set_emission(False); lab.laser.set_power(0.05); "
        "lab.laser.set_emission(True); lab.laser.set_emission(True)",
    )
    assert asked == [
        "Set the laser to 10 % of its full power.",
        "Switch the laser off, or block its beam.",
        "Set the laser to 5 % of its full power. Then switch it on.",
        "Switch the laser off, or block its beam.",
    ]
    assert outcome.status == "completed" and "switched by hand" in outcome.summary["warnings"][0]


def test_a_run_that_fails_never_calls_a_laser_safe_that_was_left_on(tmp_path):
    fixed = {"min_power_fraction": 1.0, "max_open_power_fraction": 1.0}
    outcome, asked = by_hand(tmp_path, "lab.laser.set_emission(True); 1 / 0", **fixed)
    assert asked == ["Switch the laser on."]
    assert all(text in outcome.error for text in ("ZeroDivisionError", "NOT confirmed", "switch it off"))


def test_with_no_monitor_the_flux_is_nominal_and_its_wander_is_counted(tmp_path):
    truth = {"simulation.laser.power_drift": 0.01, "simulation.laser.drift_time_s": 5.0}
    truth["simulation.laser.full_power_w"] = 1e-3
    settings = load_bench(SMALL, {"monitor": None, "laser.flux_wander": 0.01, **truth})
    outcome = run_procedure("cross-polarization", settings, out=tmp_path / "run", report=False)
    assert outcome.status == "completed", outcome.error
    assert any("only by comparing frames" in text for text in outcome.summary["warnings"])
    assert outcome.summary["target_reached"]
    assert outcome.summary["error_over_sigma"] < 2.0
    labctl("regress", outcome.folder, "--out", tmp_path / "again", "--no-report")
    assert np.all(np.asarray(RunFolder(tmp_path / "again").load("measurement")["photons_error"]) == 0.01)


def test_restoring_gives_no_more_light_than_there_was(bench_file):
    devices = {"shutter": ours("LaserShutter", log="log.txt"), "focus": ours("Focus")}
    with open_bench(load_bench(bench_file(devices=devices))) as bench:
        shutter, dark = bench.devices["shutter"], bench.state()
        bench.laser.set_emission(True)
        shutter.set_open(False)
        shuttered = bench.state()
        bench.make_safe()
        # The shutter opens with the laser, and has to be closed again.
        bench.restore(shuttered)
        assert bench.laser.is_emitting() and shutter.known == {"state": False}
        bench.devices["focus"].move_by(np.ones(100))
        bench.restore(dark)
        assert not bench.laser.is_emitting() and bench.state().devices.keys() <= {"shutter"}
