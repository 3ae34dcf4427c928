import enum
import pickle
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as numpy_strategies

from labctl.errors import RecordError
from labctl.records import codec


class Colour(enum.Enum):
    RED = "red"


class Pair(NamedTuple):
    row: int
    colour: Colour


@dataclass(frozen=True)
class Leaf:
    height_m: float


@dataclass(frozen=True)
class Tree:
    pairs: tuple[Pair, ...]
    leaves: dict[str, list[Leaf | None]]
    mixed: tuple[Leaf, "Pair | Leaf", Path]


SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.complex_numbers() | st.text()
NUMBERS = (
    numpy_strategies.floating_dtypes()
    | numpy_strategies.complex_number_dtypes()
    | numpy_strategies.integer_dtypes()
)
ARRAYS = numpy_strategies.arrays(NUMBERS, numpy_strategies.array_shapes(min_dims=0, min_side=0, max_side=3))
VALUES = st.recursive(
    SCALARS | ARRAYS | NUMBERS.flatmap(numpy_strategies.from_dtype),
    lambda inner: st.lists(inner) | st.lists(inner).map(tuple) | st.dictionaries(st.text(), inner),
    max_leaves=8,
)


@given(VALUES)
def test_plain_values_come_back_with_their_types(tmp_path_factory, value):
    path = tmp_path_factory.getbasetemp() / "value.npz"
    codec.save(path, value)
    with np.printoptions(floatmode="unique"):
        assert repr(codec.load(path)) == repr(value)


def test_classes_are_rebuilt_from_the_annotation_and_never_named(tmp_path):
    pair = Pair(1, Colour.RED)
    tree = Tree((pair, pair), {"tuple": [Leaf(2.0), None]}, (Leaf(3.0), pair, Path("a")))
    codec.save(tmp_path / "tree.npz", tree)
    assert repr(codec.load(tmp_path / "tree.npz", Tree)) == repr(tree)
    assert codec.load(tmp_path / "tree.npz")["leaves"] == {"tuple": [{"height_m": 2.0}, None]}
    assert b"Leaf" not in (tmp_path / "tree.npz").read_bytes()


def test_a_class_may_be_renamed_and_gain_a_field(tmp_path):
    @dataclass
    class Later:
        height_m: float
        width_m: float = 5.0

    codec.save(tmp_path / "leaf.npz", Leaf(1.0))
    assert codec.load(tmp_path / "leaf.npz", Later) == Later(1.0, 5.0)
    with pytest.raises(RecordError, match="lacks the stored fields height_m"):
        codec.load(tmp_path / "leaf.npz", Pair)


@pytest.mark.parametrize(
    "value", [object(), {object(): 2}, {1}, np.array([None]), np.ma.masked_array([1], [True])]
)
def test_what_would_not_come_back_is_refused(tmp_path, value):
    with pytest.raises(RecordError, match="cannot be stored"):
        codec.save(tmp_path / "value.npz", value)
    assert not list(tmp_path.iterdir())


def test_a_pickle_a_cut_file_and_a_later_version_are_refused(tmp_path, monkeypatch):
    path = tmp_path / "value.npz"
    codec.save(path, np.arange(100.0))
    whole = path.read_bytes()
    flipped = whole[:700] + bytes([whole[700] ^ 1]) + whole[701:]
    for content in (pickle.dumps(1), b"", whole[:500], flipped):
        path.write_bytes(content)
        with pytest.raises(RecordError, match="is damaged"):
            codec.load(path)
    with monkeypatch.context() as patch:
        patch.setattr(codec, "FORMAT_VERSION", 2)
        codec.save(path, 1)
    with pytest.raises(RecordError, match="Upgrade labctl"):
        codec.load(path)


def test_equal_arrays_are_stored_once_and_come_back_apart(tmp_path):
    image, path = np.arange(1e4).reshape(100, 100), tmp_path / "images.npz"
    alike = [image.T, np.asfortranarray(image), image.view(np.int64), image.ravel()]
    codec.save(path, [image.copy() for _ in range(20)] + alike)
    assert path.stat().st_size < 5.1 * image.nbytes
    first, second, *others = codec.load(path)
    first += 1
    np.testing.assert_array_equal(second, image, strict=True)
    for read, kept in zip(others[-4:], alike, strict=True):
        np.testing.assert_array_equal(read, kept, strict=True)
        assert read.strides == kept.strides
