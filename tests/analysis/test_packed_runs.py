import json

import numpy as np

from labctl.analysis import read_estimate
from tests.commands import labctl


def test_regress_and_compare_open_a_pack_as_it_is(small_bench, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    labctl("run", "cross-polarization", "--bench", small_bench, "--out", "run", "--no-report")
    labctl("pack", "run")
    labctl("regress", "run.zip", "--out", "again", "--no-report")
    cross = read_estimate("run")[0].cross
    for source in ("again", "run.zip", "run.zip/result.fits"):
        assert np.allclose(read_estimate(source)[0].cross, cross, rtol=1e-6, atol=0)
    assert json.loads((tmp_path / "again/run.json").read_text())["source"]["path"].endswith("run.zip")
    for other in (["--bench", small_bench], ["again"]):
        assert labctl("compare", "run.zip", *other) == labctl("compare", "run", *other)
    assert labctl("compare", "again", "run.zip") == labctl("compare", "again", "run")
