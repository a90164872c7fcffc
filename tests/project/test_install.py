"""A built wheel holds all that the package needs, outside the checkout."""

import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def test_the_demo_runs_from_a_wheel_built_from_the_sdist(tmp_path):
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("mixspec-*-py3-none-any.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    # A small search needs every file that the whole one does, and test_demo.py runs that.
    code = """if True:
        import sys
        from mixspec.cli import demo, main
        assert sys.argv[1] in demo.__file__
        demo.INITIAL_SPEC = f"G = 2; q = 1; {demo.INITIAL_SPEC}"
        demo.IMPROVED_SPEC = f"G = 2; q = 1; {demo.IMPROVED_SPEC}"
        main(sys.argv[2:])
    """
    output = subprocess.check_output(
        [sys.executable, "-c", code, tmp_path, "demo", "--json", "--jobs", "1", "--out", "out"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
    )
    result = json.loads(output)
    assert result["n"] == 988 and result["G"] > 1 and result["converged"]
    assert "<h1" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
