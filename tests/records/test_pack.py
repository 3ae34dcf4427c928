"""`labctl pack`, on what a release stored."""

import json
import zipfile
from pathlib import Path

import pytest

from labctl.engine.running.ownership import own_folder
from labctl.errors import InputError, RecordError
from labctl.records.folder import RunFolder
from tests.commands import labctl


@pytest.fixture(autouse=True)
def _runs(tmp_path, monkeypatch):
    with zipfile.ZipFile(Path(__file__).with_name("runs-format-1.zip")) as archive:
        archive.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)


def files_of(folder):
    paths = (path for path in Path(folder).rglob("*") if path.is_file() and not path.name.endswith(".lock"))
    return {path.relative_to(folder): path.read_bytes() for path in paths}


def test_any_unzip_gives_back_every_byte():
    labctl("note", "stopped", "kept", "--tag", "λ")
    Path("stopped/.my own λ.txt").write_text("kept too")
    labctl("pack", "stopped")
    with zipfile.ZipFile("stopped.zip") as archive:
        archive.extractall("laptop")
    assert files_of("laptop/stopped") == files_of("stopped")
    assert any(path.parts[0] == "steps" for path in files_of("stopped"))


def test_a_pack_is_read_listed_and_reported_like_its_folder():
    labctl("note", "completed", "--tag", "good")
    labctl("pack", "completed", "--out", "copies/night.1.zip")
    pack, folder = RunFolder("copies/night.1.zip"), RunFolder("completed")
    assert (pack.journal(), pack.frame_names()) == (folder.journal(), folder.frame_names())
    assert (pack.frame("000002.fits").counts == folder.frame("000002.fits").counts).all()
    for run in ("completed", "copies/night.1.zip"):
        labctl("report", run)
    assert Path("copies/night.1.html").read_bytes() == folder.report_path.read_bytes()
    with zipfile.ZipFile("copies/other.zip", "w") as archive:
        archive.writestr("notes.txt", "no run")
    (packed,), (plain,) = (json.loads(labctl("runs", each, "--json")) for each in ("copies", "completed"))
    assert packed == plain | {"folder": str(Path("copies/night.1.zip")), "report": packed["report"]}
    assert Path(packed["report"]) == Path("copies/night.1.html")


def test_nothing_is_packed_in_part_or_written_into_a_pack():
    with own_folder(Path("stopped"), "running"), pytest.raises(InputError, match="in use"):
        labctl("pack", "stopped")
    with pytest.raises(InputError, match="outside the run"):
        labctl("pack", "stopped", "--out", "stopped/all.zip")
    labctl("pack", "stopped")
    with pytest.raises(InputError, match="never overwritten"):
        labctl("pack", "stopped")
    for command in ("resume", "note"):
        with pytest.raises(RecordError, match="is a pack"):
            labctl(command, "stopped.zip")
    Path("completed/frames/000009.fits").symlink_to("on another disk")
    with pytest.raises(RecordError, match="would lack it"):
        labctl("pack", "completed")
    assert sorted(path.name for path in Path().iterdir()) == ["completed", "stopped", "stopped.zip"]


def test_a_damaged_or_later_pack_is_refused():
    labctl("pack", "completed")
    whole = Path("completed.zip").read_bytes()
    flipped = bytearray(whole)
    flipped[200] ^= 0xFF
    for name, content, message in (
        ("cut", whole[: len(whole) // 2], "cut short"),
        ("flipped", flipped, "damaged"),
        ("later", whole.replace(b"labctl pack 1", b"labctl pack 2"), "Upgrade labctl"),
    ):
        Path(f"{name}.zip").write_bytes(content)
        with pytest.raises(RecordError, match=message):
            RunFolder(f"{name}.zip")
    assert "unreadable" in labctl("runs", "cut.zip")
