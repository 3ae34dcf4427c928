"""A program written against a release keeps working in every later one. Never edit a surface file.

1.0 is commit 3465acb and 1.1 is ed72556, though both call themselves 1.0.0.
"""

import json
import re
from pathlib import Path

import pytest

from labctl.bench.loading import load_bench
from labctl.engine.scripting.scripts import load_script
from labctl.instrument.nominal import model_hash
from tests.promises.public_surface import Surface, describe, describe_bench

RELEASES = sorted(Path(__file__).parent.glob("surface-*.json"))


def breaks(released, present):
    for label, old in released.items():
        if (new := present.get(label)) is None:
            yield f"{label} has gone"
            continue
        for name in set(old.get("names", ())) - set(new.get("names", ())):
            yield f"{label} has lost `{name}`"
        for name in set(new.get("required", ())) - set(old.get("required", ())):
            yield f"{label} now requires `{name}`"
        if (order := old.get("order", [])) != new.get("order", [])[: len(order)]:
            yield f"{label} no longer takes {order} by position"
        for key, value in old.get("values", {}).items():
            if (now := new["values"].get(key, "gone")) != value:
                yield f"{label} has changed {key} from {value} to {now}"
        if "values" in old:
            yield from (f"{label} now sets {key}" for key in new["sets"] if key not in old["values"])
        for side, sign in (("lowest", 1), ("highest", -1)):
            for name, limit in old.get(side, {}).items():
                if sign * new.get(side, {}).get(name, limit) > sign * limit:
                    yield f"{label} no longer takes {name} = {limit}"


def test_nothing_that_was_released_is_withdrawn():
    present = describe()
    assert RELEASES
    for path in RELEASES:
        found = sorted(breaks(json.loads(path.read_text("utf-8")), present))
        assert not found, "\n".join([f"Against {path.name}:", *found])


def test_the_main_procedure_takes_every_parameter_of_the_first_release_by_its_name():
    given = {
        **{"method": "both", "target_contrast": 1e-9, "max_iterations": 7, "regularisation": -3},
        **{"start_from": None, "restore": "sum", "photons": 1e14, "candidates": 9, "probes": 4},
        **{"joint": True, "pairs": 5, "pair_contrast": 1e-8, "offset_deg": 4, "split": True},
    }
    values = load_script("cross-polarization").validate(None, given).model_dump()
    assert {name: values[name] for name in given} == given | {"regularisation": (-3,)}


@pytest.mark.parametrize(
    ("later", "is_break"),
    [
        (lambda lab, count=5, added=0, *, seed=0, other=0: None, False),
        (lambda lab=None, count=3, seed=0: None, False),
        (lambda lab, added=0, count=3, *, seed=0: None, True),
        (lambda lab, *, count=3, seed=0: None, True),
        (lambda lab, number=3, *, seed=0: None, True),
        (lambda lab, count, *, seed=0: None, True),
        (lambda lab, count=3: None, True),
        (lambda lab, count=3, *, seed=0, added: None, True),
    ],
)
def test_the_check_tells_an_addition_from_a_break(later, is_break):
    released, present = Surface(), Surface()
    released.add_signature("step", lambda lab, count=3, *, seed=0: None)
    present.add_signature("step", later)
    assert any(breaks(released, present)) == is_break


@pytest.mark.parametrize(
    "change",
    [
        {"optics.wavelength_m": 1e-6},
        {"filter": None},
        {"laser.device.timeout_s": 7},
        {"simulation.camera.read_noise_e": 2},
        {"optics.field_stop": {"shape": "circle", "width_m": 1e-3}},
        {"procedures.dark-hole.max_iterations": 3},
    ],
)
def test_the_check_sees_any_change_to_a_built_in_bench(change):
    released = json.loads(json.dumps({"hardware": describe_bench(load_bench("hardware"))}))
    assert not any(breaks(released, {"hardware": describe_bench(load_bench("hardware"))}))
    assert any(breaks(released, {"hardware": describe_bench(load_bench("hardware", change))}))


def test_the_manuals_keys_give_back_the_first_releases_hardware(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "bench-files.md").read_text("utf-8")
    (tmp_path / "lab.yaml").write_text(re.findall(r"```yaml\n(extends: hardware\n.*?)```", page, re.S)[0])
    settings = load_bench(tmp_path / "lab.yaml")
    assert (settings.filter, model_hash(settings)) == (
        None,
        "8dff2ffccf4ca4c49f0a9aaddca5175542cbc16a576bb3ab20c417cbe6f62c1a",
    )
