import codecs
import json

import jsonschema
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from labctl.bench.checking.survey import check_devices
from labctl.bench.file.schema import bench_schema
from labctl.bench.loading import builtin_benches, load_bench
from labctl.bench.settings import ROLES, BenchSettings
from labctl.engine.runner import run_procedure
from labctl.errors import InputError, LabctlError
from labctl.files.yaml_file import read_yaml
from labctl.locations import shipped_folder
from tests.commands import labctl

CLEAN = """\
# Banc d'essai à 1 µm
extends: paper
name: café
optics:
  wavelength_m: 6.33e-7
analyzer: {leakage: 1.0e-5}
"""


@pytest.fixture
def bench(tmp_path):
    def load(text, **overrides):
        (tmp_path / "lab.yaml").write_text(text, encoding="utf-8")
        return load_bench(tmp_path / "lab.yaml", overrides)

    return load


@pytest.mark.parametrize("name", builtin_benches())
def test_built_in_benches_load_and_round_trip(name):
    settings = load_bench(name)
    assert BenchSettings.model_validate(json.loads(settings.model_dump_json())) == settings


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("utf-16-be"),
        codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-32"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace("1.0e-5", "1e-5").replace("6.33e-7", "633E-9").encode(),
        CLEAN.replace("1.0e-5", "1e\u22125").replace("  wave", "\u00a0\u00a0wave").encode(),
        f"---\n\n{CLEAN}...\n".encode(),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, content):
    (tmp_path / "LAB.YML").write_bytes(content)
    settings = load_bench(tmp_path / "LAB.YML")
    assert (settings.name, settings.optics.wavelength_m, settings.analyzer.leakage) == ("café", 6.33e-7, 1e-5)


def test_extends_merges_sections_replaces_lists_and_resets_nulls(bench):
    settings = bench(
        "extends: realistic\nmirror: {dead_actuators: [[1, 2]], settle_s: null}\nsimulation: {camera: null}"
    )
    assert (settings.mirror.actuators_across, settings.mirror.dead_actuators) == (33, ((1, 2),))
    assert settings.mirror.settle_s == 0
    assert "camera" not in settings.simulation
    assert settings.simulation["aberrations"]["phase_rms_rad"] == 0.1


def test_another_backend_starts_with_no_inherited_options(tmp_path, bench):
    (tmp_path / "base.yaml").write_text("extends: paper\nlaser: {device: {backend: other, port: COM3}}")
    settings = bench("extends: base.yaml\nlaser: {device: {backend: simulated}}")
    assert settings.laser.device.model_dump() == {"backend": "simulated"}


def test_a_path_starts_from_the_file_that_names_it(tmp_path, bench, monkeypatch):
    (tmp_path / "site").mkdir()
    (tmp_path / "site/base.yaml").write_text(
        "extends: paper\nmodel: {dominant: dx.npy, cross: dy.npy}\nsimulation: {speckles: {cross: ../s.npy}}"
    )
    monkeypatch.chdir(tmp_path / "site")
    settings = bench(
        "extends: site/base.yaml\nmodel: {cross: new\\dy.npy}", **{"optics.jones_pupil": "j.fits"}
    )
    assert settings.model.dominant == tmp_path / "site/dx.npy"
    assert settings.model.cross == tmp_path / "new/dy.npy"
    assert settings.simulation["speckles"]["cross"] == str(tmp_path / "s.npy")
    assert settings.optics.jones_pupil == tmp_path / "site/j.fits"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("miror: {}", "miror: unknown key. Did you mean mirror"),
        ("optics: {wavelength_nm: 633}", r"Did you mean wavelength_m \(in metres\)"),
        ("optics: {wavelength_m: 633}", r"optics.wavelength_m: 633 is out of range.*in metres"),
        ("optics: {wavelength_m: 633 nm}", "plain number .in metres"),
        ("optics: {wavelength_m: .nan}", "not a finite number"),
        ("optics: {wavelength_m: 1e999}", "not a finite number"),
        ("laser: {max_open_power_fraction: true}", "not a finite number"),
        ("laser: {max_open_power_fraction: 1,5}", "decimals with a point"),
        ("real_time_factor: 0,5", "has a comma"),
        ("mirror: {max_strok_m: null}", "Did you mean max_stroke_m"),
        ("mirror: {max_stroke_m: null}", "max_stroke_m: missing"),
        ("mirror: {influence: gausian}", "Did you mean gaussian"),
        ("mirror: {dead_actuators: [[1, x]]}", r"dead_actuators\[0\]\[1\]: 'x' is not a whole number"),
        ("mirror: {settle_s: 1, settle_s: 2}", "duplicate key settle_s"),
        ("mirror: {device: {backend: simulatd}}", "mirror.device.backend.*Did you mean simulated"),
        ("mirror: {device: {port: 3}}", "mirror.device.port: unknown key"),
        ("simulation: {camera: {read_noise: 3}}", "simulation.camera.read_noise: .*read_noise_e"),
        ("laser: {max_power_fraction: }", "laser.max_power_fraction: no value"),
        ("camera: 4", "not a section"),
        ("name: !!python/object/apply:os.getcwd []", "tag"),
        ("name: &a [*a]", "needs a complete"),
        ("\tname: x", "tab"),
        ('model: {dominant: "C:\\Users\\dx.npy"}', "Windows path"),
    ],
)
def test_a_mistake_gets_one_line_that_names_the_file_and_the_key(bench, line, message):
    with pytest.raises(InputError, match=rf"^\S*lab\.yaml, line 2: .*{message}") as caught:
        bench(f"extends: paper\n{line}\n")
    assert "\n" not in str(caught.value)


def test_a_mistake_is_laid_to_the_file_or_override_that_made_it(tmp_path, bench):
    (tmp_path / "base.yaml").write_text("extends: paper\n\nmirror: {pitch_m: 3}")
    with pytest.raises(InputError, match=r"base\.yaml, line 3: mirror\.pitch_m"):
        bench("extends: base.yaml\nmirror: {settle_s: 1}")
    with pytest.raises(InputError, match=r"^override: mirror\.pitch_m: 4"):
        bench("extends: base.yaml", **{"mirror.pitch_m": 4})


def test_a_loop_a_wrong_name_and_a_later_version_are_refused(tmp_path, bench):
    (tmp_path / "base.yaml").write_text("extends: ./lab.yaml")
    with pytest.raises(InputError, match=r"loop: lab\.yaml -> base\.yaml -> lab\.yaml"):
        bench("extends: base.yaml")
    with pytest.raises(InputError, match=r"line 1: extends: papr is neither.*Did you mean paper"):
        bench("extends: papr")
    with pytest.raises(InputError, match="Upgrade labctl"):
        bench("format_version: 2\nnew_key: 1")


def nested_aliases(items):
    return "a0: &a0 [x]\n" + "".join(
        f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * items)}]\n" for n in range(1, 40)
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (nested_aliases(9), "200,000 values"),
        (nested_aliases(1), "20 levels"),
        ("a: &a " + "x" * 900_000 + "\nb: [" + "*a, " * 100 + "]", "200,000 values"),
        ("a: " + "[" * 100_000, "20 levels"),
        ("#" * 2_000_001, "limit for a text file"),
    ],
    ids=["wide aliases", "deep aliases", "long aliases", "brackets", "size"],
)
def test_limits(bench, text, message):
    with pytest.raises(InputError, match=message):
        bench(text)


def test_aliases_and_merge_keys_work(bench):
    settings = bench(
        "extends: paper\npolarizer: &both {leakage: 1e-4}\nanalyzer: {<<: *both, crossed_deg: 010}"
    )
    assert (settings.analyzer.leakage, settings.analyzer.crossed_deg) == (1e-4, 10)


words = st.text("abc_ :#'", min_size=1, max_size=6)
leaves = (
    st.none()
    | st.booleans()
    | st.integers(-(10**9), 10**9)
    | st.floats(allow_nan=False, allow_infinity=False)
    | words
)


@given(st.recursive(leaves, lambda inner: st.lists(inner) | st.dictionaries(words, inner), max_leaves=12))
def test_whatever_pyyaml_writes_is_read_back(tmp_path_factory, data):
    path = tmp_path_factory.getbasetemp() / "any.yaml"
    path.write_text(yaml.safe_dump(data))
    assert read_yaml(path).data == data


@given(st.text("ab:-[]{}&*!|>'\"%@#?,< \n\t\x01é", max_size=30))
def test_any_text_is_a_bench_or_a_message(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "noise.yaml"
    path.write_text(f"extends: paper\nmirror: {text}", encoding="utf-8")
    try:
        assert load_bench(path).name == "paper"
    except InputError as error:
        assert "yaml" in str(error)


@pytest.fixture(scope="module")
def validator():
    schema = bench_schema()
    jsonschema.Draft202012Validator.check_schema(schema)
    return jsonschema.Draft202012Validator(schema)


@pytest.mark.parametrize("name", builtin_benches())
def test_the_schema_accepts_the_built_in_benches(validator, name):
    validator.validate(
        yaml.safe_load((shipped_folder("config") / f"{name}.yaml").read_text(encoding="utf-8"))
    )
    validator.validate(load_bench(name).model_dump(mode="json"))


@pytest.mark.parametrize(
    ("text", "is_valid"),
    [
        ("analyzer: {leakage: 1e-5, crossed_deg: null}", True),
        ("analyzer: {leakage: 0.5}", False),
        ("analyzer: {leakage: low}", False),
        ("mirror: {influence: square}", False),
        ("mirror: {device: {backend: nothing}}", False),
        ("mirror: {device: {backend: simulated, port: 3}}", False),
        ("simulation: {camera: {read_noise: 3}}", False),
    ],
)
def test_the_schema_finds_mistakes(validator, text, is_valid):
    assert validator.is_valid(yaml.safe_load(text)) == is_valid


def test_init_gives_copies_that_extend_each_other_and_overwrites_nothing(tmp_path):
    labctl("init", tmp_path / "lab")
    config = tmp_path / "lab/config"
    assert load_bench(config / "realistic.yaml") == load_bench("realistic")
    assert json.loads((config / "bench.schema.json").read_text()) == json.loads(labctl("schema"))
    for script in shipped_folder("procedures").glob("[a-z]*.py"):
        assert (tmp_path / "lab/procedures" / script.name).read_bytes() == script.read_bytes()
    paper = config / "paper.yaml"
    paper.write_text(paper.read_text(encoding="utf-8") + "real_time_factor: 0.5\n", encoding="utf-8")
    with pytest.raises(InputError, match="nothing is overwritten"):
        labctl("init", tmp_path / "lab")
    assert load_bench(config / "realistic.yaml").real_time_factor == 0.5


def test_another_model_of_stage_inherits_no_port():
    settings = load_bench("hardware", {"analyzer.device.inserter": {"model": "by-hand"}})
    assert settings.analyzer.device.model_dump()["inserter"] == {"model": "by-hand"}


@pytest.mark.parametrize("optics", ["{wavelength_m: 1.0e-6}", "{}"])
def test_a_file_that_inherits_the_filter_of_hardware_unawares_is_told_what_to_set(tmp_path, optics):
    """With the first release's wavelength it is out of range, and without, it cannot be reached."""
    path = tmp_path / "lab.yaml"
    devices = "".join(f"{role}: {{device: {{backend: simulated}}}}\n" for role in ROLES)
    path.write_text(f"extends: hardware\noptics: {optics}\n{devices}")
    with pytest.raises(LabctlError, match=r"write `filter: null`.*optics\.wavelength_m.*occulter"):
        run_procedure(lambda lab: None, path, out=tmp_path / "run")
    assert "`filter: null`" in check_devices(load_bench(path))[-1].text
    path.write_text(path.read_text() + "filter: null\n")
    assert run_procedure(lambda lab: None, path, out=tmp_path / "run", report=False).status == "completed"
