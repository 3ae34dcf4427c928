import re
from pathlib import Path

from labctl.analysis.frame_lists.schema import ListedFrame, ListSettings
from labctl.analysis.regressing.fitting import FitSettings
from labctl.analysis.regressing.run_measurement import RunSettings
from labctl.bench.file.schema import bench_schema

DOCS = Path(__file__).parents[3] / "docs"


def leaf_keys(schema):
    for key, part in schema.get("properties", {}).items():
        if key not in ("device", "$schema"):
            yield from list(leaf_keys(part)) or [key]
    for part in (*schema.get("anyOf", ()), *schema.get("prefixItems", ()), schema.get("items") or {}):
        yield from leaf_keys(part) if part else ()


def documented(page):
    return set(re.findall(r"(\w+)`", (DOCS / page).read_text(encoding="utf-8")))


def test_every_bench_key_is_documented():
    keys = set(leaf_keys(bench_schema()))
    assert {"wavelength_m", "thickness_m", "read_noise_e"} <= keys
    assert keys - documented("bench-files.md") == set()


def test_every_setting_of_regress_is_documented():
    keys = {
        key for model in (FitSettings, ListedFrame, ListSettings, RunSettings) for key in model.model_fields
    }
    assert keys - documented("own-data.md") == set()
