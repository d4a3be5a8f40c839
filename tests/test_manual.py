"""The manual's examples run, its links lead somewhere, and it lists what the code has."""

import re
import shlex
import tomllib
from pathlib import Path

import loky
import pytest
from matpower_cases import PJM
from operator_files import write_downloads
from rts_folders import upstream_folder

import gateclosure as gc
from gateclosure import cli
from gateclosure.agents.results.tables import ALL_TABLES

ROOT = Path(__file__).parent.parent
PATHS = {
    path.name: path for path in [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
}
PAGES = {name: path.read_text("utf-8") for name, path in PATHS.items()}


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", PAGES[page], re.DOTALL)


@pytest.fixture
def run_examples(tmp_path, monkeypatch):
    """Runs a page's Python in order, in a folder with the files that the manual supposes."""
    monkeypatch.chdir(tmp_path)
    upstream_folder(tmp_path / "RTS-GMLC")
    Path("case5.m").write_text(PJM)
    write_downloads(tmp_path)
    # Workers would each spend longer on imports than the examples take.
    monkeypatch.setattr(loky, "cpu_count", lambda: 1)

    def run(page):
        names = {"__name__": "__main__"}
        for code in blocks(page, "python"):
            exec(compile(code, page, "exec"), names)
        for name in [name for name in names if name.startswith("test_")]:
            names[name]()
        return names

    return run


def test_the_readmes_example_reproduces_the_base_case(run_examples):
    # The example's policy corrects in hour 4, so the independent model's revenues apply.
    energy_usd = run_examples("README.md")["results"].pay()["energy"]["multi"]
    assert [energy_usd["PV1"], energy_usd["PV2"]] == pytest.approx([41_176, 39_894], abs=0.5)
    assert Path("pay.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.filterwarnings("error::gateclosure.DataWarning", "ignore:Newsvendor files its plain")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") and page not in ("README.md", "tutorial.md")],
)
def test_a_pages_examples_run_with_public_names_alone(run_examples, page):
    modules = re.findall(r"from (gateclosure\S*) import", "".join(blocks(page, "python")))
    assert set(modules) <= {"gateclosure", "gateclosure.agents.environment"}
    run_examples(page)


def test_the_tutorial_runs_in_an_empty_folder_and_prints_what_it_shows(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    exec(compile("".join(blocks("tutorial.md", "python")), "tutorial.md", "exec"), {})
    assert capsys.readouterr().out == "".join(blocks("tutorial.md", "text"))
    shell = "".join(blocks("tutorial.md", "sh"))
    version, *commands = re.findall("^gateclosure .*", shell, re.MULTILINE)
    assert version == "gateclosure --version"
    assert [cli.main(shlex.split(line)[1:]) for line in commands] == [0, 0]
    assert Path("results/report.html").is_file()


def test_the_toml_examples_read(tmp_path):
    path, read = tmp_path / "example.toml", set()
    for text in (text for page in PAGES for text in blocks(page, "toml")):
        for heading, reader in (("[[stages]]", gc.load_design), ("[axes]", gc.read_sweep)):
            if heading in text:
                path.write_text(text)
                assert reader(path)
                read.add(heading)
    assert len(read) == 2


def test_the_commands_parse():
    shell = "".join(text for page in PAGES for text in blocks(page, "sh"))
    commands = [shlex.split(line) for line in re.findall("^gateclosure (.*)", shell, re.MULTILINE)]
    commands.remove(["--version"])
    assert {cli._parser().parse_args(words).command for words in commands} >= {"run", "report"}


def test_every_install_line_names_the_clone_and_extras_that_exist():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    lines = re.findall(r"pip install ([^`&\n]*)", "".join(PAGES.values()))
    extras = {x for line in lines for x in re.findall(r"(?<=[\[,])\w+", line)}
    assert "view" in extras and extras <= project["optional-dependencies"].keys()
    assert [line for line in lines if re.search(r"(^|[ '\"])gateclosure", line)] == []


def test_every_result_column_is_described():
    results = gc.simulate("island", "day-ahead-only")
    sections = dict(re.findall(r"### (\w+)\n([^#]*(?:#\w[^#]*)*)", PAGES["results.md"]))
    missing = [
        (name, column)
        for name in ALL_TABLES
        for column in getattr(results, name).columns.drop("date")
        if f"`{column.partition('_uplift_')[0]}" not in sections.get(name, "")
    ]
    assert missing == []


def test_every_link_has_a_target():
    def anchors(text):
        headings = re.findall("^#+ (.*)", text, re.MULTILINE)
        return {"", *(re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings)}

    missing = [
        (page, target, anchor)
        for page, text in PAGES.items()
        for target, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", text)
        if not (PATHS[page].parent / target).exists()
        or anchor not in anchors(PAGES.get(Path(target or page).name, ""))
    ]
    assert missing == []
