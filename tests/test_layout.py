import graphlib
import subprocess
import sys
from pathlib import Path

import grimp
import pytest

ROOT = Path(__file__).parents[1]


def test_each_folder_of_the_package_has_a_test_that_is_not_slow():
    command = [sys.executable, "-m", "pytest", "--collect-only", "-q", "-m", "not slow", "tests"]
    listing = subprocess.run(command, cwd=ROOT, check=True, capture_output=True, text=True).stdout
    tested = {Path(line.split("::")[0]).parent for line in listing.splitlines() if "::" in line}
    package = ROOT / "jaxpf"
    folders = {"tests" / path.parent.relative_to(package) for path in package.rglob("*.py")}
    assert sorted(folders - tested) == []


@pytest.fixture(scope="module")
def imports():
    """What each module imports: at its top, in a function, or under TYPE_CHECKING."""
    graph = grimp.build_graph("jaxpf", cache_dir=None)
    return {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}


def test_no_files_import_one_another_in_a_circle(imports):
    # It raises a CycleError that lists the circle.
    graphlib.TopologicalSorter(imports).prepare()


def test_no_folder_and_its_subfolder_import_each_other(imports):
    def folder_of(module):
        path = ROOT.joinpath(*module.split("."))
        return path if path.is_dir() else path.parent

    # Nothing imports the entry point, so it closes no circle.
    links = [(module, other) for module in imports.keys() - {"jaxpf.__main__"} for other in imports[module]]
    downward = {
        (folder_of(module), subfolder)
        for module, imported in links
        for subfolder in (folder_of(imported), *folder_of(imported).parents)
        if folder_of(module) in subfolder.parents
    }
    circles = [
        (module, parent) for module, parent in links if (folder_of(parent), folder_of(module)) in downward
    ]
    assert sorted(circles) == []
