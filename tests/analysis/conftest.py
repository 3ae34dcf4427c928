import shutil

import pytest

from tests.analysis.listed import acquire, measure
from tests.analysis.witness import offset_plan


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("night")
    return folder, acquire(folder, offset_plan(3)), measure(folder)


@pytest.fixture
def folder(tmp_path, original):
    return shutil.copytree(original[0], tmp_path / "night")


@pytest.fixture
def rows(original):
    return [dict(row) for row in original[1]]


@pytest.fixture
def clean(original):
    return original[2]
