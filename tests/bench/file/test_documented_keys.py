import re
from pathlib import Path

from labctl.analysis.frame_lists.schema import ListedFrame, ListSettings
from labctl.analysis.regressing.fitting import FitSettings
from labctl.analysis.regressing.run_measurement import RunSettings

DOCS = Path(__file__).parents[3] / "docs"


def documented(page):
    return set(re.findall(r"(\w+)`", (DOCS / page).read_text(encoding="utf-8")))


def test_every_setting_of_regress_is_documented():
    keys = {
        key for model in (FitSettings, ListedFrame, ListSettings, RunSettings) for key in model.model_fields
    }
    assert keys - documented("own-data.md") == set()
