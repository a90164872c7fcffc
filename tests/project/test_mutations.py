"""Each mutation of `benchmarks/mutations.py` matches exactly one location in the source."""

import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
MUTATIONS = {
    name: mutation
    for path in sorted((ROOT / "benchmarks" / "mutations_by_package").glob("*.toml"))
    for name, mutation in tomllib.loads(path.read_text(encoding="utf-8")).items()
}


@pytest.mark.parametrize("name", MUTATIONS)
def test_mutation_matches_once_and_compiles(name):
    mutation = MUTATIONS[name]
    source = (ROOT / "mixspec" / mutation["file"]).read_text(encoding="utf-8")
    assert source.count(mutation["old"]) == 1
    assert mutation["new"] != mutation["old"]
    compile(source.replace(mutation["old"], mutation["new"]), mutation["file"], "exec")
    assert (ROOT / "tests" / f"{mutation['tests']}.py").is_file()
