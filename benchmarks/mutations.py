"""Apply one mutation at a time to a copy of the package, and check that a test fails.

Mutations are listed in `mutations_by_package/`. In mixspec/`file`, the text `old` occurs once and
becomes `new`. Only the tests of tests/`tests`.py that pytest's `-k` selects are run. A mutation
that cannot change a result says why it is `harmless`.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from timing import print_header, print_row

ROOT = Path(__file__).resolve().parents[1]
MUTATIONS = {
    name: mutation
    for path in sorted((ROOT / "benchmarks" / "mutations_by_package").glob("*.toml"))
    for name, mutation in tomllib.loads(path.read_text(encoding="utf-8")).items()
}


def find_first_failure(checkout, mutations):
    """Run the tests of some mutations in `checkout`; return the first failure, or None."""
    files = sorted({f"tests/{mutation['tests']}.py" for mutation in mutations})
    keywords = " or ".join(
        f"({Path(mutation['tests']).name}.py and ({mutation['k']}))" for mutation in mutations
    )
    command = [sys.executable, "-m", "pytest", "-xq", "--tb=no", "-rfE", "-k", keywords, *files]
    environment = {"PYTHONPATH": str(checkout), "OPENBLAS_NUM_THREADS": "1", "COLUMNS": "300"}
    process = subprocess.run(
        command, cwd=checkout, env=os.environ | environment, capture_output=True, text=True
    )
    if process.returncode not in (0, 1):  # a test that could not be collected proves nothing
        raise SystemExit(f"pytest could not run {keywords}:\n{process.stdout}{process.stderr}")
    failures = [
        line for line in process.stdout.splitlines() if line.startswith(("FAILED", "ERROR"))
    ]
    return failures[0].partition("::")[2].partition(" - ")[0] if process.returncode else None


def run_mutation(checkout, mutation):
    path = checkout / "mixspec" / mutation["file"]
    original = path.read_text(encoding="utf-8")
    if original.count(mutation["old"]) != 1:
        raise SystemExit(f"{mutation['old']!r} must occur once in {mutation['file']}")

    def write_source(text):
        path.write_text(text, encoding="utf-8")
        # Bytecode is not invalidated by a change of equal length within the same second.
        for bytecode_path in path.parent.glob(f"__pycache__/{path.stem}.*"):
            bytecode_path.unlink()

    write_source(original.replace(mutation["old"], mutation["new"]))
    try:
        return find_first_failure(checkout, [mutation])
    finally:
        write_source(original)


def main(names):
    survivors = []
    with tempfile.TemporaryDirectory() as directory:
        checkout = Path(directory)
        for name in ("mixspec", "tests", "grammar", "datasets"):
            shutil.copytree(ROOT / name, checkout / name)
        shutil.copy(ROOT / "pyproject.toml", checkout)
        if failure := find_first_failure(checkout, [MUTATIONS[name] for name in names]):
            raise SystemExit(f"{failure} fails with no error put in")
        print_header("Error", "File", "Caught by")
        for name in names:
            failure = run_mutation(checkout, MUTATIONS[name])
            if failure is None:
                survivors.append(name)
            print_row(name, MUTATIONS[name]["file"], f"`{failure}`" if failure else "SURVIVED")
    print(f"\n{len(names) - len(survivors)} of {len(names)} caught")
    for name in survivors:
        print(f"{name} survived: {MUTATIONS[name].get('harmless', 'a test is wanted')}")
    return any("harmless" not in MUTATIONS[name] for name in survivors)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="errors whose names start so (all)")
    prefixes = parser.parse_args().names or [""]
    if unknown := [
        prefix for prefix in prefixes if not any(name.startswith(prefix) for name in MUTATIONS)
    ]:
        parser.error(f"no error is named {unknown[0]}; the names are {', '.join(MUTATIONS)}")
    sys.exit(main([name for name in MUTATIONS if name.startswith(tuple(prefixes))]))
