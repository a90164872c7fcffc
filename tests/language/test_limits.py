"""Input over a documented limit is refused before any computation, with a remedy."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

import mixspec as ms
from mixspec.support import limits

MEMORY_CAPPED_PROGRAM = """
import json, resource
resource.setrlimit(resource.RLIMIT_AS, (2 * 2**30, 2 * 2**30))
import numpy as np
import mixspec as ms

rng, messages = np.random.default_rng(0), []
for text, p in [
    ("G = 1:1000000000", 8),
    ("mean ~ poly(time, 1000000)", 8),
    ("mean ~ " + "(" * 10_000 + "time" + ")" * 10_000, 8),
    ("cov ~ Sigma_g", 50_000),
]:
    try:
        ms.fit(text, rng.normal(size=(40, p)), conditions={"time": range(p)})
    except ms.MixspecError as error:
        messages.append(str(error))
print(json.dumps(messages))
"""
VARIABLES = [f"v{k}" for k in range(40)]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap on address space")
def test_refusals_under_a_cap_of_two_gigabytes():
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # each thread reserves address space
    process = subprocess.run(
        [sys.executable, "-c", MEMORY_CAPPED_PROGRAM],
        capture_output=True,
        text=True,
        env=environment,
    )
    assert process.returncode == 0, process.stderr
    expected = [
        limits.MAX_COMPONENTS,
        limits.MAX_DEGREE,
        limits.MAX_BRACKET_DEPTH,
        "factor or diagonal",
    ]
    for message, phrase in zip(json.loads(process.stdout), expected, strict=True):
        assert str(phrase) in message.splitlines()[0]
        assert len(message) < 600


@pytest.mark.parametrize(
    ("build_text", "limit"),
    [
        ("G = {}".format, limits.MAX_COMPONENTS),
        ("G = 1:{}".format, limits.MAX_COMPONENTS),
        (f"G = {limits.MAX_COMPONENTS}; mean[1:{{}}] ~ 1".format, limits.MAX_COMPONENTS),
        ("q = {}; cov ~ Lambda_g + Psi_g".format, limits.MAX_FACTORS),
        ("mean ~ poly(time, {})".format, limits.MAX_DEGREE),
        ("mean ~ bs(time, df = {})".format, limits.MAX_DEGREE),
        ("mean ~ bs(time, degree = {})".format, limits.MAX_DEGREE),
        ("mean ~ ns(time, {})".format, limits.MAX_DEGREE),
        ("mean ~ harmonic(time, 60, order = {})".format, limits.MAX_DEGREE),
        (lambda k: "mean ~ " + "(" * k + "time" + ")" * k, limits.MAX_BRACKET_DEPTH),
        (lambda k: "mean ~ " + "log(" * k + "time" + ")" * k, limits.MAX_BRACKET_DEPTH),
        (lambda k: "mean ~ " + " + ".join(["time"] * k), limits.MAX_EXPRESSION_DEPTH),
        (lambda k: "G = 2 #".ljust(k, "x"), limits.MAX_SPEC_LENGTH),
    ],
)
def test_value_at_a_limit_is_accepted_and_above_it_refused(build_text, limit):
    spec = ms.parse(build_text(limit))
    assert ms.parse(str(spec)) == spec
    with pytest.raises(ms.SpecError, match=f"{limit:,}"):
        ms.parse(build_text(limit + 1))


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        ("mean ~ " + "-" * 20_000 + "time", limits.MAX_EXPRESSION_DEPTH),
        ("mean ~ I(" + "2^" * 20_000 + "time)", limits.MAX_EXPRESSION_DEPTH),
        ("mean ~ " + " * ".join(VARIABLES), limits.MAX_TERMS),
        (f"mean ~ ({' + '.join(VARIABLES)})^40", limits.MAX_TERMS),
        ("G = 1:100; q = 1:10; cov ~ epgmm(?)", limits.MAX_MODELS),
        ("G = 99; " + "; ".join(f"mean[{g}] ~ 1 | time" for g in range(1, 99)), limits.MAX_MODELS),
        ("mean ~ poly(time, 10^9)", limits.MAX_DEGREE),
        ("mean ~ harmonic(time, 60, order = k)", limits.MAX_DEGREE),
    ],
    ids=lambda value: str(value)[:30],
)
def test_short_specs_that_expand_past_a_limit_are_refused(text, limit):
    data = np.random.default_rng(0).normal(size=(20, 3))
    with pytest.raises(ms.SpecError, match=f"{limit:,}"):
        ms.fit(text, data, conditions={"time": [1, 2, 3]}, constants={"k": 10**9})


def test_too_many_starts_are_refused():
    with pytest.raises(ms.DataError, match=f"{limits.MAX_STARTS:,}"):
        ms.fit("G = 2", np.arange(10.0) ** 2, starts=limits.MAX_STARTS + 1)


def test_candidates_too_large_for_memory_are_skipped():
    fit = ms.fit("G = 1; cov ~ full | diag", np.random.default_rng(0).normal(size=(10, 30_000)))
    assert fit.spec == ms.parse("G = 1; cov ~ diag")
    assert "GB" in fit.candidates["status"][1]
    with pytest.raises(ms.DataError, match="900,000,000 cells"):
        fit.covariance(1)
