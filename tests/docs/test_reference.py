"""docs/reference is what the code's own descriptions give today."""

from tools.reference import FOLDER, UNDESCRIBED, pages


def test_the_reference_is_current_and_describes_everything():
    made = pages()
    assert [line for text in made.values() for line in text.splitlines() if UNDESCRIBED in line] == []
    stored = {path.name: path.read_text("utf-8") for path in FOLDER.iterdir()}
    stale = [name for name in stored | made if stored.get(name) != made.get(name)]
    assert not stale, "Run `make reference`."


def test_it_reaches_into_lists_choices_and_groups():
    made = pages()
    assert "| `thickness_m` | required | 0 to 1e-5 |" in made["bench-keys.md"]
    assert "## stage.paired.inserter mff101" in made["backends.md"]
    assert "| `probes` | `3` | a whole number from 2 to 13 |" in made["parameters.md"]
    assert "## labctl remote submit" in made["commands.md"]
    assert "| `fetch` | `run`, `path`, `offset?`, `length?` | anyone |" in made["remote-methods.md"]
