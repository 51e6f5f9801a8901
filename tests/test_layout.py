import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_each_folder_of_the_package_has_a_test_that_is_not_slow():
    command = [sys.executable, "-m", "pytest", "--collect-only", "-q", "-m", "not slow", "tests"]
    listing = subprocess.run(command, cwd=ROOT, check=True, capture_output=True, text=True).stdout
    tested = {Path(line.split("::")[0]).parent for line in listing.splitlines() if "::" in line}
    package = ROOT / "jaxpf"
    folders = {"tests" / path.parent.relative_to(package) for path in package.rglob("*.py")}
    assert sorted(folders - tested) == []
