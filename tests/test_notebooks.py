"""The notebooks run in a Jupyter kernel, and show what their text says they will."""

from ast import literal_eval
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from pytest import fixture, mark

pytestmark = mark.slow
FOLDER = Path(__file__).parent.parent / "notebooks"
NAMES = sorted(path.stem for path in FOLDER.glob("*.ipynb"))


@fixture(scope="module")
def shown():
    """Each notebook's outputs. They share a kernel, because its imports take seconds."""
    cells = {name: nbformat.read(FOLDER / f"{name}.ipynb", as_version=4).cells for name in NAMES}
    joined = nbformat.v4.new_notebook()
    for name in NAMES:
        joined.cells.append(nbformat.v4.new_code_cell("%reset -f"))
        joined.cells += cells[name]
    NotebookClient(joined, resources={"metadata": {"path": FOLDER}}).execute()
    return {name: [x for cell in cells[name] for x in cell.get("outputs", [])] for name in NAMES}


@mark.parametrize("name", NAMES)
def test_results_show_as_tables_and_pictures_without_a_warning(shown, name):
    printed = "".join(output.text for output in shown[name] if output.output_type == "stream")
    # A slow cell shows its progress.
    assert [line for line in printed.splitlines() if line.strip() and " gone, " not in line] == []
    kinds = {kind for output in shown[name] for kind in output.get("data", ())}
    assert {"text/html", "image/png"} <= kinds


def test_the_study_has_the_independent_models_costs(shown):
    assert "$54,471 in hour 4 and $100,775" in shown["1-herrero-study"][0].data["text/html"]


def test_the_earlier_market_and_the_back_test_give_what_the_text_works_out(shown):
    saving, gains = (literal_eval(x.data["text/plain"]) for x in shown["3-case-and-design"][-2:])
    assert saving == 30 * 4 * (150 - 40) - 500
    assert gains == {"two": 0, "multi": 40 * 4 * (150 - 40)}
