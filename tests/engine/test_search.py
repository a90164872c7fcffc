"""Sets of models: which members are fitted, how they are ranked, and their local maxima."""

import itertools
from dataclasses import replace

import joblib
import numpy as np
import oracle
import pytest
import tqdm
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import mixspec as ms
from mixspec.engine import SEARCH_POLICY
from mixspec.inference.refitting import refit_model
from mixspec.language.statements import parse_model_grid

DATA, LABELS = oracle.draw_clusters(separation=5)


def list_candidates(text, data=DATA):
    """Return the candidate table of a search that is limited to one iteration."""
    return ms.fit(text, data, starts=1, tol=0, max_iter=1, n_jobs=1).candidates


def test_a_set_is_the_product_of_its_choices():
    table = list_candidates("G = 2, 3; cov ~ Sigma_?; mean ~ time | free; family ~ gaussian | t")
    choices = itertools.product((2, 3), ("g", "common"), ("time", "free"), ("gaussian", "t"))
    texts = ["G = {}; cov ~ Sigma_{}; mean ~ {}; family ~ {}".format(*choice) for choice in choices]
    assert sorted(table["spec"]) == sorted(str(ms.parse(text)) for text in texts)


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("G = 1; cov ~ mclust(?)", 3),
        ("G = 1; cov ~ corr(?)", 4),
        ("G = 1; q = 1; cov ~ epgmm(?)", 2),
        ("G = 1; family ~ t | t(df_common); prop ~ free | equal", 1),
        ("G = 2; cov ~ mclust(VVV) | corr(UUU) | full", 1),
        ("G = 2; cov ~ mclust(EEE) | corr(EEE) | tied", 1),
        ("G = 2; cov ~ mclust(VII) | corr(UFF) | spherical", 1),
        ("G = 2; cov ~ mclust(VEI) | corr(UEF) | omega_g * Delta_common", 1),
        ("G = 2; cov ~ mclust(VEE) | corr(UEE)", 1),
        ("G = 2; mean ~ time | poly(time, 1)", 1),
        ("G = 2; mean ~ poly(time, 4) | free", 1),
        ("G = 2; cov ~ mclust(EVI) | mclust(VEI) | corr(UUE)", 3),
        ("G = 2; mean ~ time | log(time)", 2),
        ("G = 2; q = 1:2; cov ~ diag | Lambda_g + Psi_g", 3),
        ("G = 1:3; mean[2] ~ 1", 2),
        ("G = 1; q = 3:9; cov ~ Lambda_g + Psi_g", 2),
    ],
)
def test_duplicates_are_fitted_once_and_invalid_members_left_out(text, count):
    assert len(list_candidates(text)) == count


@pytest.mark.parametrize(("p", "max_q"), [(3, 1), (5, 2), (8, 4), (20, 6)])
def test_the_default_range_of_q(p, max_q):
    table = list_candidates("G = 1; cov ~ Lambda_g + Psi_g", oracle.draw_clusters(p=p)[0])
    assert sorted(table["q"]) == list(range(1, max_q + 1))


def test_g_and_the_pattern_are_chosen_by_bic():
    rng = np.random.default_rng(0)
    time = np.arange(6.0)
    means = np.repeat([time, 5 - time, 0 * time], [60, 50, 40], axis=0)
    values = means + rng.normal(size=means.shape)
    fit = ms.fit("cov ~ mclust(EII); mean ~ time | free", values, {"time": time}, n_jobs=1)
    assert fit.spec == ms.parse("G = 3; cov ~ mclust(EII); mean ~ time")
    assert set(fit.candidates["G"]) == set(range(1, 10))


@pytest.mark.parametrize("criterion", ["bic", "aic", "icl", "awe"])
def test_candidates_are_ranked_by_the_criterion(criterion):
    data = oracle.draw_clusters(separation=1.2)[0]
    fit = ms.fit("G = 1:3; cov ~ diag", data, criterion=criterion, starts=2, n_jobs=1)
    table = fit.candidates
    assert table[criterion].is_monotonic_increasing
    assert table["spec"][0] == str(fit.spec)
    assert table[criterion][0] == pytest.approx(getattr(fit, criterion))
    assert_allclose(
        table["bic"], -2 * table["loglik"] + table["n_params"].astype(int) * np.log(120)
    )


def test_a_failed_candidate_keeps_its_row_and_its_reason():
    data = DATA.assign(t9=DATA["t1"] - DATA["t3"])
    fit = ms.fit("G = 1, 30; cov ~ full | mclust(EII)", data, starts=1, n_jobs=1)
    failed = fit.candidates.set_index("spec").query("status != 'ok'")
    assert failed["loglik"].isna().all()
    assert "singular" in failed["status"]["G = 1; cov ~ Sigma_g"]
    assert "rows" in failed["status"]["G = 30; cov ~ Sigma_g"]
    assert any("2 of 4 models" in note for note in fit.notes)


def test_result_is_independent_of_n_jobs():
    data = oracle.draw_clusters(separation=1.5, missing_fraction=0.05)[0]
    text = "G = 2:3; q = 1; cov ~ diag | epgmm(CCUC); family ~ gaussian | t(df_common)"
    serial_fit, parallel_fit = (ms.fit(text, data, seed=7, n_jobs=jobs) for jobs in (1, 2))
    assert_frame_equal(serial_fit.candidates, parallel_fit.candidates, check_exact=True)
    assert_frame_equal(serial_fit.membership, parallel_fit.membership, check_exact=True)


def is_nested_mclust_code(small, large):
    return all("IEV".index(a) <= "IEV".index(b) for a, b in zip(small, large, strict=True))


def is_nested_epgmm_code(small, large):
    def get_freedom_levels(code):  # of the loadings, the profile and the size
        return code[0] == "U", (code[3] == "U") + (code[1] == "U"), code[2] == "U"

    return all(
        a <= b for a, b in zip(get_freedom_levels(small), get_freedom_levels(large), strict=True)
    )


@pytest.mark.parametrize(
    ("family", "codes", "is_nested", "shapes"),
    [
        ("mclust", oracle.MCLUST, is_nested_mclust_code, ["G = 2", "G = 3"]),
        ("epgmm", oracle.EPGMM, is_nested_epgmm_code, ["G = 2; q = 1", "G = 2; q = 2"]),
    ],
    ids=["mclust", "epgmm"],
)
def test_no_fit_ends_below_one_nested_in_it(family, codes, is_nested, shapes):
    data = oracle.draw_clusters((40, 30), separation=0.7)[0]
    ranges = f"{shapes[0]}:{shapes[1][-1]}"
    table = ms.fit(f"{ranges}; cov ~ {family}(?)", data, n_jobs=1).candidates.set_index("spec")
    logliks = {
        (size, code): table["loglik"][str(ms.parse(f"{shape}; cov ~ {family}({code})"))]
        for size, shape in enumerate(shapes)
        for code in codes.split()
    }
    assert np.isnan(list(logliks.values())).sum() <= 2
    for (small, small_loglik), (large, large_loglik) in itertools.permutations(logliks.items(), 2):
        if small[0] <= large[0] and is_nested(small[1], large[1]):
            assert not large_loglik < small_loglik - 1e-6, (small, large)


def test_nested_means_and_noise_keep_their_order():
    means = ["1", "time", "poly(time, 2)", "free"]
    noises = ["none", "uniform"]
    text = "G = 3; cov ~ diag; mean ~ {}; noise ~ {}"
    fit = ms.fit(
        text.format("|".join(means), "|".join(noises)), oracle.draw_clusters(separation=0.5)[0]
    )
    logliks = fit.candidates.set_index("spec")["loglik"]
    grid = np.array([[logliks[str(ms.parse(text.format(m, n)))] for n in noises] for m in means])
    assert np.diff(grid, axis=0).min() > -1e-6
    assert np.diff(grid, axis=1).min() > -1e-6


def test_solutions_are_the_distinct_maxima():
    # Four corners and two components: there are several ways to pair them.
    corners = np.repeat([[0, 0], [0, 9], [10, 0], [10, 9]], [30, 25, 35, 20], axis=0)
    values = corners + np.random.default_rng(0).normal(size=corners.shape)
    fit = ms.fit("G = 2; cov ~ tied", values, starts=30)
    table = fit.solutions
    assert len(table) > 1
    assert table["loglik"][0] == fit.loglik
    assert np.diff(table["loglik"]).max() < -1e-3
    assert table["starts"].min() >= 1
    for k, row in table.iterrows():
        solution = fit.solution(k)
        oracle.assert_valid_fit(solution, values)
        assert solution.loglik == row["loglik"]
        assert solution.bic == pytest.approx(fit.bic + 2 * (fit.loglik - solution.loglik))
        assert row["sizes"] == tuple(np.bincount(solution.labels, minlength=3)[1:])
        assert row["ari"] == pytest.approx(ms.agreement(solution.labels, fit.labels).ari)
    with pytest.raises(ms.DataError, match="solution"):
        fit.solution(len(table))

    # A start that is given is the only one, unless `starts` is given too.
    assert ms.fit(fit.spec, values, init=fit.solution(1)).loglik == pytest.approx(
        table["loglik"][1]
    )
    assert ms.fit(fit.spec, values, init=fit.solution(1), starts=30).loglik > fit.loglik - 1e-4


@pytest.mark.parametrize("init", ["kmeans", "random", "sequential"])
def test_each_kind_of_start_finds_clear_groups(init):
    data, labels = oracle.draw_clusters(separation=8, missing_fraction=0.05)
    assert_array_equal(ms.fit("G = 2", data, init=init).labels, labels)


def test_progress_goes_to_standard_error_and_only_on_request(capsys):
    ms.fit("G = 1:2", DATA, starts=1, n_jobs=1)
    assert capsys.readouterr() == ("", "")
    ms.fit("G = 1:2", DATA, starts=1, n_jobs=1, progress=True)
    captured = capsys.readouterr()
    assert captured.err and not captured.out


def test_progress_counts_the_starts_within_one_candidate(monkeypatch):
    progress_updates = []

    class RecordingProgressBar(tqdm.tqdm):
        def update(self, n=1):
            super().update(n)
            progress_updates.append((self.n, self.total))

    monkeypatch.setattr(tqdm, "tqdm", RecordingProgressBar)
    ms.fit("G = 4", DATA, starts=10, n_jobs=1, progress=True)
    counts, totals = np.array(progress_updates).T
    assert len({count for count in counts if 0 < count < 10}) >= 2
    assert (np.diff(counts) >= 0).all() and counts[-1] == totals[-1] >= 10


def test_single_best_start_gets_a_note_only_without_pruned_starts(monkeypatch):
    values = np.random.default_rng(0).random((200, 4))  # no groups, so many maxima of like height

    def collect_single_start_flags():
        fits = [ms.fit("G = 5; cov ~ diag", values, starts=9, seed=seed) for seed in range(8)]
        single_start_fits = [
            fit for fit in fits if len(fit.solutions) > 1 and fit.solutions["starts"][0] == 1
        ]
        return [
            (fit._estimate.n_pruned_starts > 0, any("Only one start" in note for note in fit.notes))
            for fit in single_start_fits
        ]

    flags_with_pruning = collect_single_start_flags()
    monkeypatch.setitem(vars(SEARCH_POLICY), "pruning_horizon", np.inf)
    assert set(flags_with_pruning + collect_single_start_flags()) == {(True, False), (False, True)}


@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_other_joblib_back_ends_give_the_same_fit(backend):
    text = "G = 2; cov ~ diag | tied"
    with joblib.parallel_config(backend=backend):
        parallel_fit = ms.fit(text, DATA, starts=20, n_jobs=2, progress=True)
    assert_frame_equal(parallel_fit.candidates, ms.fit(text, DATA, starts=20, n_jobs=1).candidates)


def test_candidates_say_which_converged():
    text = "G = 1:5; cov ~ mclust(EII) | mclust(VVV)"
    fit = ms.fit(text, DATA, n_jobs=1)
    table = fit.candidates
    assert table["converged"].dtype == bool
    assert table["converged"][0] and fit.converged
    assert table["converged"][table["G"] == 1].all()
    # Candidates that cannot become the best run to convergence only when the table is read.
    assert table["converged"].all() and not fit._estimate.candidates["converged"].all()
    truncated_table = ms.fit("G = 3, 30", DATA, max_iter=1, n_jobs=1).candidates
    assert list(truncated_table["converged"]) == [False, False]
    assert truncated_table["status"][0] == "not converged"


def test_a_refit_over_several_g_agrees_with_a_direct_search():
    direct = ms.fit("G = 1:4; cov ~ Sigma_?", DATA)
    refitted = ms.fit("G = 2; cov ~ diag", DATA).update("G = 1:4; cov ~ Sigma_?")
    assert (refitted.spec, refitted.bic) == (direct.spec, pytest.approx(direct.bic, abs=1e-3))
    assert refitted.candidates.dropna(subset="loglik")["converged"].all()


def test_refit_stops_early_only_if_criterion_threshold_is_unreachable():
    parent = ms.fit("G = 2; cov ~ diag", DATA)._estimate
    model_grid = parse_model_grid("family ~ t")
    options = replace(parent.options, automatic=False)
    full_refit = refit_model(parent, model_grid, options, 1, False)
    reachable_refit, unreachable_refit = (
        refit_model(
            parent,
            model_grid,
            options,
            1,
            False,
            criterion_threshold=full_refit.criteria["bic"] + threshold_offset,
        )
        for threshold_offset in (2, -200)
    )
    assert reachable_refit.loglik == full_refit.loglik
    assert (
        len(unreachable_refit.history) < len(full_refit.history)
        and not unreachable_refit.is_converged
    )
