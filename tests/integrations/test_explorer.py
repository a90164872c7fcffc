import itertools
import re
import sys

import matplotlib.pyplot as plt
import pytest
from numpy.testing import assert_allclose

import mixspec as ms
from mixspec.integrations import explorer


@pytest.fixture
def controls():
    """The explorer's controls by their labels; the output has none."""
    pytest.importorskip("ipywidgets", reason="needs the extra `notebook`")
    box = ms.explore()
    return {widget.description: widget for widget in (*box.children[0].children, *box.children[1:])}


def get_headline(controls):
    return re.search(r">([^<]+)<", controls[""].value)[1]


def test_selection_updates_the_spec_parameter_count_and_plot(controls):
    assert get_headline(controls) == f"Parameters: {2 + 3 * 2 + 3 * 3}, on 2 columns"
    controls["Covariance"].label = "Equal spheres (EII)"
    assert get_headline(controls) == f"Parameters: {2 + 3 * 2 + 1}, on 2 columns"
    controls["Means"].label = "Straight lines"
    controls["Clusters"].value = 4
    assert controls["Spec"].value == "G = 4; cov ~ omega_common * I; mean ~ time"
    assert get_headline(controls) == f"Parameters: {3 + 4 * 2 + 1}, on 8 columns"
    before = controls[""].value
    assert ">time</text>" in before
    controls["Draw again"].click()
    assert controls[""].value != before
    assert get_headline(controls) == "Parameters: 12, on 8 columns"
    assert not plt.get_fignums()


def test_spec_error_is_escaped_and_clears_when_corrected(controls):
    controls["Spec"].value = "mean ~ `<b>dose`"
    assert "unknown variable <code>&lt;b&gt;dose</code>" in controls[""].value
    assert "<svg" not in controls[""].value
    controls["Spec"].value = "G = 1; cov ~ diag"
    assert get_headline(controls) == "Parameters: 4, on 2 columns"


def test_every_combination_of_menu_options_can_be_sampled():
    for (cov, p), (mean, r) in itertools.product(
        explorer._COVARIANCES.values(), explorer._MEANS.values()
    ):
        assert ms.parse(f"G = 2; {cov}; {mean}").sample(3, max(p, r)).notna().all(axis=None)


def test_a_published_code_in_a_menu_is_that_of_its_statement():
    for label, (text, _) in explorer._COVARIANCES.items():
        code = re.search(r"\([A-Z]+\)", label)
        if code:
            assert code[0] in ms.parse(text).explain()


def test_a_spec_is_drawn_beside_its_covariances(close_figures):
    left, right = plt.subplots(1, 2)[1]
    assert ms.parse("G = 2; cov ~ 2 * ar1(0.5)").plot(p=3, ax=(left, right)) is left
    assert_allclose(right.images[0].get_array(), [[2, 1, 0.5], [1, 2, 1], [0.5, 1, 2]])


def test_without_ipywidgets_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    with pytest.raises(ImportError, match="pip install 'ipywidgets"):
        ms.explore()
