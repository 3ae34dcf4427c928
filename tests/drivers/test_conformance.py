"""The conformance suite, on every backend. `pytest --bench FILE [--move-hardware]` runs it on a lab's own."""

import contextlib
import os

import pytest

from labctl.bench.assembly import ROLES, is_simulated, open_bench
from labctl.bench.checking.conformance import checks
from labctl.bench.loading import load_bench
from labctl.engine.running.ownership import own_bench
from tests.drivers.rigs import FILTERED, SMALL, emulated, served

EMULATED = {
    "boston micro-manager ell14+ell6 kdc101+mff101 extreme": (),
    "alpao basler esp301+esp301 k10cr1+ell9 fianium": ("pypylon",),
    "boston micro-manager ell14+ell9 esp301+mff101 evo": (),
}
FILTERS = ("varia", "select", "simulated filter", "remote filter")
#: The camera libraries' own devices, with no stand-in. They show test patterns, not the bench's light.
LIBRARY_CAMERAS = ("demo camera", "pylon emulator")
# The lab's own folder of locks, read before the tests replace it with theirs.
LAB_HOME = os.environ.get("LABCTL_HOME")


def pytest_generate_tests(metafunc):
    own = metafunc.config.getoption("--bench")
    others = [name for name in load_bench(own).device_sections if name not in ROLES] if own else []
    listed = checks(tuple(others))
    cases = [
        pytest.param(name, check, id=f"{name}: {check.name}")
        for name in (["yours"] if own else ["simulated", "remote", *EMULATED, *LIBRARY_CAMERAS])
        for check in listed
        if name not in LIBRARY_CAMERAS or check.name.startswith("camera")
    ]
    cases += [
        pytest.param(name, check, id=f"{name}: {check.name}")
        for name in (() if own else FILTERS)
        for check in checks(("filter",))
        if check.name.startswith("filter")
    ]
    # One case after another on each bench, which stays open between them.
    metafunc.parametrize(("name", "check"), cases)


def library_camera(name, witness, patch):
    if name == "demo camera":
        witness("pymmcore")
        folder = witness("mm_test_adapters").device_adapter_path()
        device = {"adapter": "DemoCamera", "name": "DCam", "adapter_folder": str(folder)}
        device |= {"backend": "micro-manager", "properties": {"PixelType": "16bit"}}
    else:
        patch.setenv("PYLON_CAMEMU", "1")
        witness("pypylon")
        device = {
            "backend": "basler",
            "serial": "0815-0000",
            "transport": "emulator",
            "pixel_format": "Mono16",
            # Its test pattern never changes, and the driver takes a repeated frame for a stale one.
            "features": {"TestImageSelector": "Off"},
        }
    limits = {"camera.saturation_counts": 65535, "camera.min_exposure_s": 1e-3}
    return load_bench(SMALL, {"camera.device": device, **limits})


@contextlib.contextmanager
def opened(name, request, folder, witness):
    with contextlib.ExitStack() as stack:
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        if name == "yours":
            settings = load_bench(request.config.getoption("--bench"))
            with pytest.MonkeyPatch.context() as lab:
                lab.setenv("LABCTL_HOME", LAB_HOME or "")
                stack.enter_context(own_bench(settings, "pytest --bench"))
        elif name == "simulated":
            settings = load_bench(SMALL)
        elif name == "remote":
            settings = stack.enter_context(served(folder))
        elif name == "simulated filter":
            settings = load_bench(SMALL, FILTERED)
        elif name == "remote filter":
            bench = folder / "filtered.yaml"
            bench.write_text(f"extends: {SMALL}\nfilter: {{device: {{backend: simulated}}}}\n")
            settings = stack.enter_context(served(folder, bench))
        elif name in FILTERS:
            _, settings = stack.enter_context(emulated(folder, FILTERED, filter=name))
        elif name in LIBRARY_CAMERAS:
            settings = library_camera(name, witness, patch)
        else:
            for package in EMULATED[name]:
                witness(package)
            models = dict(
                zip(("mirror", "camera", "polarizer", "analyzer", "laser"), name.split(), strict=True)
            )
            _, settings = stack.enter_context(emulated(folder, **models))
        yield stack.enter_context(open_bench(settings))


@pytest.fixture(scope="module")
def bench_named(request, tmp_path_factory, witness):
    benches = {}
    with contextlib.ExitStack() as stack:

        def bench_named(name):
            if name not in benches:
                benches.clear()
                stack.close()
                benches[name] = stack.enter_context(
                    opened(name, request, tmp_path_factory.mktemp("bench"), witness)
                )
            return benches[name]

        yield bench_named


def test_it_conforms(bench_named, request, name, check):
    bench, option = bench_named(name), request.config.getoption
    if check.moves and option("--bench") and not (option("--move-hardware") or is_simulated(bench.settings)):
        pytest.skip("moves hardware; add --move-hardware")
    if need := check.lacking(bench):
        pytest.skip(f"needs {need}")
    check.run(bench)
