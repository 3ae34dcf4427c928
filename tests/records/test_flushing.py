import errno
import os
import threading

import pytest

from labctl.engine import step
from labctl.engine.runner import run_procedure
from labctl.errors import RecordError
from labctl.records.flushing import MOST_WAITING, Flusher
from labctl.records.folder import RunFolder


def test_a_file_can_be_read_before_the_disk_has_it_and_few_are_ever_waiting(tmp_path, monkeypatch):
    flushed, flusher = set(), Flusher()
    monkeypatch.setattr(os, "fsync", lambda descriptor: flushed.add(os.fstat(descriptor).st_ino))
    paths = [tmp_path / str(number) for number in range(2 * MOST_WAITING + 3)]
    for count, path in enumerate(paths, start=1):
        flusher.write(path, b"counts")
        assert path.read_bytes() == b"counts"
        assert sum(each.stat().st_ino not in flushed for each in paths[:count]) < MOST_WAITING
    flusher.flush()
    flusher.close()
    assert flushed >= {each.stat().st_ino for each in paths}


def test_a_refusal_is_never_forgotten(tmp_path, monkeypatch):
    def refuse(_):
        raise OSError(errno.EIO, "Input/output error")

    flusher = Flusher()
    monkeypatch.setattr(os, "fsync", refuse)
    flusher.write(tmp_path / "frame", b"counts")
    for _ in range(2):
        with pytest.raises(RecordError, match="frame: Input/output error"):
            flusher.flush()
        monkeypatch.undo()
    flusher.close()


def test_the_journal_vouches_only_for_frames_that_are_on_the_disk(small_bench, tmp_path, monkeypatch):
    folder, flushed, early = tmp_path / "run", set(), []

    def slow_disk(descriptor):
        threading.Event().wait(0.02)
        journal = folder / "journal.jsonl"
        if journal.exists() and os.path.samestat(os.fstat(descriptor), journal.stat()):
            early.extend(unflushed())
        flushed.add(os.fstat(descriptor).st_ino)

    def unflushed():
        paths = [*folder.glob("frames/*"), *folder.glob("steps/*")]
        return [path.name for path in paths if path.stat().st_ino not in flushed]

    @step
    def frames(lab):
        return [lab.take_frame(1e-3).counts for _ in range(3)]

    def procedure(lab):
        frames(lab)
        lab.take_frame(1e-3)
        early.extend(unflushed())

    monkeypatch.setattr(os, "fsync", slow_disk)
    assert run_procedure(procedure, small_bench, out=folder, report=False).status == "completed"
    assert len(RunFolder(folder).frame_names()) == 4
    assert not early
