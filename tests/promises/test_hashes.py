"""Stored calibrations are found by the bench's fingerprint, and a resume compares the model's hash."""

from pathlib import Path

import pytest
from pydantic import create_model

from labctl.bench.file.optics_sections import OpticsSettings, ParabolaSettings
from labctl.bench.loading import load_bench
from labctl.bench.settings import BenchSettings
from labctl.engine.bookkeeping.provenance import bench_fingerprint
from labctl.instrument.nominal import model_hash

# As the release that brought each bench computed them, with seed 7.
RELEASED = {
    "apodized": ("5d7360d3d1539f0a", "41922ff2ff1f03317486d0d1cda612e1492d2e287f53e291a11298c4ed8871f8"),
    "laboratory": ("b005ac65d8c8957a", "fa77696f6fc8291f60cf440a4bce829cc2f735c60b3a131f3cfef49c77537c67"),
    "vortex": ("adcaf3416a04c9f8", "071420acc890d607c163c63b1777a45abf4bed4ac28de1bc644dec9ee7dd6dd2"),
    "large": ("084351353a5568ff", "2d1ba077bfcbd95e455bf201c0f98843a61cc646dec9072b8e508047151c2d3f"),
    "paper": ("f82131c240905ab5", "14572d2996bb6f815d71e0584a63a0ef0ad27cf79022c543004b3f5bffcd2183"),
    "realistic": ("5d59515885681e5c", "eb7d23d86ac2b02d3000dbfc11c13febafb8af9b9f9ae6116c046e454ea495e9"),
}


def hashes(settings):
    return bench_fingerprint(settings, 7), model_hash(settings)


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_bench_keeps_its_hashes(name):
    assert hashes(load_bench(name)) == RELEASED[name]


def later_bench(parabola=None, **optics):
    """`paper`, as a release with more keys would hold it."""
    later_parabola = create_model("LaterParabola", __base__=ParabolaSettings, roll_deg=(float, 0.0))
    later_optics = create_model(
        "LaterOptics",
        __base__=OpticsSettings,
        parabolas=(tuple[later_parabola, ...], ...),
        tilt_deg=(float, 0.0),
        screen=(Path | None, None),
    )
    later = create_model(
        "LaterBench", __base__=BenchSettings, optics=(later_optics, ...), shutters=(dict[str, int], {})
    )
    content = load_bench("paper").model_dump(mode="json")
    content["optics"] |= optics
    content["optics"]["parabolas"][1] |= parabola or {}
    return later.model_validate(content)


def test_a_new_key_counts_only_when_it_leaves_its_default():
    assert hashes(later_bench()) == hashes(later_bench(tilt_deg=0.0)) == RELEASED["paper"]
    for changed in (later_bench(tilt_deg=1.0), later_bench({"roll_deg": 1.0})):
        assert not set(hashes(changed)) & set(RELEASED["paper"])


def test_the_content_of_a_file_that_a_new_key_names_is_part_of_the_model(tmp_path):
    screen = tmp_path / "screen.fits"
    screen.write_bytes(b"one")
    before = model_hash(later_bench(screen=screen))
    screen.write_bytes(b"two")
    assert model_hash(later_bench(screen=screen)) != before
