"""Tags, notes, and finding runs again."""

import json
from concurrent.futures import ThreadPoolExecutor
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote

import pytest

from labctl.errors import InputError, RecordError
from labctl.records.atomic import write_json
from labctl.records.logbook import annotate, read_logbook
from tests.commands import labctl

MARKUP = '<script>alert("$x$")</script>\x1b[2J\n& λ'
SCRIPT = "def procedure(lab, depth: float = 1.0, mode: str = 'a'): lab.summarize(contrast=depth)"


@pytest.fixture(autouse=True)
def _here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stored(name, day, procedure="dig", bench="lab", tags=(), parameters=None, **summary):
    """As a release left it, with no record of which parameters were set."""
    facts = {"created": f"2026-03-{day:02}T12:00:00+00:00", "procedure": procedure, "bench": {"name": bench}}
    write_json(Path(name, "run.json"), {"format_version": 1, "parameters": parameters or {}, **facts})
    write_json(Path(name, "summary.json"), {"format_version": 1, "status": "completed", **summary})
    annotate(Path(name), "ada", tags=tags)


def listed(*options):
    return json.loads(labctl("runs", "--json", *options))


def test_a_run_keeps_its_tags_its_notes_and_what_was_set(small_bench):
    Path("own.py").write_text(SCRIPT)
    given = ("--set", "depth=1.0", "--set", "polarizer.leakage=1e-5", "--tag", "a b", "--tag", "c")
    labctl("run", "own.py", "--bench", small_bench, "--out", "one", *given, "--note", MARKUP)
    assert "\\x1b[2J" in labctl("note", "one", "later", "--tag", "d", "--tag", "a b", "--untag", "c")
    (row,) = listed()
    assert (row["tags"], row["set"]) == (["a b", "d"], {"depth": 1.0, "polarizer.leakage": 1e-5})
    assert [note["text"] for note in row["notes"]] == [MARKUP, "later"]
    assert labctl("runs").splitlines()[1].endswith("a b,d  depth=1.0 polarizer.leakage=1e-05  later")
    assert "&lt;script&gt;" in Path("one/report.html").read_text("utf-8")


def test_mistakes_are_refused_and_change_nothing(small_bench):
    with pytest.raises(InputError, match="cannot be a tag"):
        labctl("run", "darks", "--bench", small_bench, "--tag", "two\nlines")
    with pytest.raises(RecordError, match="not a run"):
        labctl("note", ".", "text")
    assert not list(Path().iterdir())
    stored("one", 1, tags=["kept"])
    with pytest.raises(InputError, match="has no tag 'kpet'"):
        labctl("note", "one", "text", "--untag", "kpet")
    assert read_logbook(Path("one")) == {"tags": ["kept"], "notes": []}
    Path("one/logbook.json").write_text('{"format_version": 1, "tags": [], "notes": ["by hand"]}')
    with pytest.raises(RecordError, match="damaged"):
        labctl("note", "one", "text")
    assert "cannot tell whether this run matches" in labctl("runs", "--tag", "kept")


def test_notes_written_at_once_are_all_kept():
    stored("one", 1)
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda number: annotate(Path("one"), "ada", str(number)), range(12)))
    assert sorted(int(note["text"]) for note in read_logbook(Path("one"))["notes"]) == list(range(12))


@pytest.mark.parametrize(
    ("options", "names"),
    [
        ("--tag x", "ab"),
        ("--tag x --tag y", "b"),
        ("--procedure dark_hole", "c"),
        ("--bench other", "b"),
        ("--since 2026-03-04", "bc"),
        ("--since 2026-03-04 --until 2026-03-07", "b"),
        ("--trusted", "a"),
        ("--untrusted", "b"),
    ],
)
def test_filters(options, names):
    stored("a", 1, tags=["x"], result_trusted=True)
    stored("b", 5, bench="other", tags=["x", "y"], result_trusted=False)
    stored("c", 9, procedure="dark-hole")
    assert "".join(row["folder"] for row in listed(*options.split())) == names


def test_earlier_runs_are_told_apart_by_the_parameters_that_differ():
    stored("a", 1, parameters={"method": "offset", "pairs": 3})
    stored("b", 2, parameters={"method": "crossed", "pairs": 3})
    stored("c", 3, procedure="other", parameters={"pairs": 5})
    assert [row["set"] for row in listed()] == [{"method": "offset"}, {"method": "crossed"}, {}]


def test_the_page_links_to_reports_and_keeps_text_as_text():
    odd = "runs/a #1 & 50%"
    stored(odd, 1, contrast=2e-9, cross_contrast=3e-11, relative_sigma=0.012, result_trusted=True)
    stored("runs/b", 2, procedure=MARKUP, tags=["<i>"], contrast=["a script's own"], error=MARKUP)
    annotate(Path("runs/b"), MARKUP, MARKUP)
    Path(odd, "report.html").touch()
    labctl("runs", "runs", "--html", "pages/index.html")
    page, tags, texts = HTMLParser(), [], []
    page.handle_starttag, page.handle_data = lambda *tag: tags.append(tag), texts.append
    page.feed(Path("pages/index.html").read_text("utf-8"))
    (link,) = [dict(attributes)["href"] for tag, attributes in tags if tag == "a"]
    assert "#" not in link and Path("pages", unquote(link)).samefile(Path(odd, "report.html"))
    assert not {tag for tag, _ in tags} & {"script", "i"}
    assert {MARKUP, "<i>", "3.00\u00a0×\u00a010⁻¹¹", "1.2\u00a0%", "yes"} <= set(texts)
