"""Baek and McLachlan (2011): Tables 1 and 2, and the plots of factor scores."""

from collections.abc import Iterator

import pandas as pd
from common import Study, format_agreement, format_criterion, format_specs, format_table, run_script
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator

import mixspec as ms
from mixspec import genes

COMMON = "cov ~ Lambda_common * Phi_g + Psi_common; mean ~ Lambda_common * xi_g"
MODELS = {"MFA": "cov ~ Lambda_g + Psi_common", "MCFA": COMMON, "MCtFA": f"{COMMON}; family ~ t"}
RIDGE = f"{MODELS['MCtFA']}; prior ~ ridge"
CODES = ("EII", "VII", "EEI", "VEI", "EVI", "VVI", "EEE", "EEV", "VEV", "VVV")
MCLUST = "cov ~ " + " | ".join(f"mclust({code})" for code in CODES)
STARTS = {"chowdary": 50, "lung": 10}
CENTROID_COUNT = 50
PLOTTED_Q = 6  # the q of the paper's plots
# BIC, AWE, ARI and tissues misplaced (the error rate times n), for q from 1.
PUBLISHED = {
    "chowdary": {
        "MFA": [
            (250841, 257805, 0.0296, 39),
            (241124, 250855, 0.0296, 39),
            (234888, 247371, 0.5858, 12),
            (232917, 248137, 0.0386, 39),
            (230485, 248426, 0.0657, 36),
            (230326, 250974, 0.4726, 16),
            (230461, 253800, 0.279, 24),
            (229825, 255839, 0.1431, 31),
            (229433, 258107, 0.1696, 30),
        ],
        "MCFA": [
            (261337, 264164, 0.68, 9),
            (253301, 257532, 0.0464, 38),
            (246291, 251934, 0.1282, 32),
            (243084, 250139, 0.0657, 36),
            (240297, 248767, 0.1587, 30),
            (236654, 246539, 0.0657, 36),
            (233076, 244374, 0.0657, 36),
            (232083, 244795, 0.2128, 27),
            (231226, 245354, 0.124, 32),
        ],
        "MCtFA": [
            (234450, 237278, 0.0, 42),
            (229677, 233920, 0.8505, 4),
            (228106, 233764, 0.8505, 4),
            (226891, 233976, 0.0675, 37),
            (225387, 233876, 0.5564, 13),
            (223518, 233419, 0.8867, 3),
            (222455, 233772, 0.6808, 9),
            (222156, 234884, 0.7465, 7),
            (221134, 235276, 0.4742, 16),
        ],
    },
    "lung": {
        "MFA": [
            (140710, 145324, 0.31, 87),
            (139479, 146125, 0.3219, 80),
            (139313, 147955, 0.3156, 83),
            (139016, 149611, 0.3013, 82),
            (139068, 151573, 0.3368, 74),
            (138870, 153244, 0.2445, 86),
            (139358, 155561, 0.3487, 71),
            (139747, 157738, 0.2616, 88),
            (140207, 159943, 0.2571, 90),
            (140414, 161854, 0.2368, 95),
        ],
        "MCFA": [
            (148255, 149674, 0.0721, None),
            (144994, 146585, 0.3348, 53),
            (142978, 145042, 0.309, 67),
            (141826, 144453, 0.4376, 56),
            (140943, 144139, 0.3703, 64),
            (140123, 143943, 0.3269, 66),
            (139362, 143800, 0.3692, 64),
            (138921, 144015, 0.3775, 64),
            (138420, 144194, 0.457, 55),
            (138134, 144633, 0.2418, 88),
        ],
        "MCtFA": [
            (144424, 145607, -0.1269, 89),
            (142708, 144294, 0.3619, 49),
            (141155, 143236, 0.4735, 46),
            (139683, 142334, 0.6179, 31),
            (138937, 142154, 0.6657, 28),
            (138194, 142025, 0.7322, 23),
            (137538, 142009, 0.5875, 34),
            (136973, 142105, 0.6417, 36),
            (136660, 142474, 0.4408, 48),
            (136431, 142967, 0.3215, 64),
        ],
    },
}
PUBLISHED_MCLUST = {"chowdary": (242872, "", 0.0657, 36), "lung": (135023, "", 0.3021, 68)}


def build_row(label: list, published: tuple, fits: list, truth: pd.Series) -> list:
    """Return the published results, then ours from default starts and from the classes."""
    (bic, awe, ari, error_count) = published
    (default_fit, class_init_fit) = fits
    agreement = f"{ari:.4f}" if error_count is None else f"{ari:.4f} ({error_count})"
    cells = [*label, bic, awe, agreement]
    if isinstance(default_fit, ms.Fit):
        cells += [
            format_criterion(default_fit),
            f"{default_fit.awe:.0f}",
            format_agreement(default_fit, truth, 4),
        ]
    else:
        cells += ["collapsed", "", ""]
    if isinstance(class_init_fit, ms.Fit):
        return [
            *cells,
            format_criterion(class_init_fit),
            format_agreement(class_init_fit, truth, 4),
        ]
    return [*cells, "collapsed", ""]


def plot_scores(study: Study, name: str, fit: ms.Fit, truth: pd.Series) -> Iterator[str]:
    """Draw an MCtFA fit's scores, by cluster and by class."""
    score_figure = Figure((9.6, 3.8), layout="constrained")
    for ax, classes in zip(score_figure.subplots(1, 2), (None, truth), strict=True):
        fit.plot.scores(classes=classes, ax=ax)
        if name == "chowdary":  # a few extreme tissues would hide all the others
            ax.set_xscale("symlog", linthresh=1000)
            ax.set_yscale("symlog", linthresh=1000)
            ax.xaxis.set_major_locator(FixedLocator([-1e4, -1e3, 0, 1e3, 1e4]))
    df_text = ", ".join(f"{df:.1f}" for df in fit.df)
    prior_text = " and the prior" if "prior" in str(fit.spec) else ""
    published = {"chowdary": "1.0, 1.0", "lung": "1.1, 1.3, 7.8, 4.0, 4.1"}[name]
    yield (
        f"Scores of the blind MCtFA fit with `q = {fit.q}`{prior_text}, by cluster and by class. "
        f"Its degrees of freedom are {df_text} (published, with `q = 6`: {published})."
    )
    yield study.render_figure(
        score_figure, f"{name}-scores", f"Factor scores of the {name} tissues"
    )


def compare_models(study: Study, name: str, data: pd.DataFrame) -> Iterator[str]:
    truth = study.read_labels(name)

    def fit_from_both_starts(text: str) -> list:
        spec = f"G = {truth.nunique()}; {text}"
        return [
            study.try_fit(spec, data, starts=STARTS[name]),
            study.try_fit(spec, data, init=truth),
        ]

    fits = fit_from_both_starts(MCLUST)
    selected_covariances = " and ".join(f"`{fit.candidates['cov'].iloc[0]}`" for fit in fits)
    rows = [build_row(["mclust", ""], PUBLISHED_MCLUST[name], fits, truth)]
    mctfa_fits = {}
    error_messages = []
    # Only on chowdary does MCtFA collapse, and need a prior.
    for model, text in (MODELS | {"MCtFA, ridge": RIDGE} if name == "chowdary" else MODELS).items():
        for q, published in enumerate(PUBLISHED[name][model.partition(",")[0]], 1):
            fits = fit_from_both_starts(f"q = {q}; {text}")
            rows.append(build_row([model if q == 1 else "", q], published, fits, truth))
            if not isinstance(fits[0], ms.Fit):
                error_messages.append(
                    f"For {model} with `q = {q}`, the error reads:\n\n> {fits[0]}"
                )
            elif model.startswith("MCtFA"):
                mctfa_fits[q] = fits[0]
    header = ["Model", "q", "Published BIC", "AWE", "ARI", "Blind BIC", "AWE", "ARI"]
    yield format_table([*header, "Classes BIC", "ARI"], rows)
    yield f"The mclust row is {selected_covariances}, blind and from the classes (published: VVI)."
    yield from error_messages[:1]
    yield from plot_scores(study, name, mctfa_fits[PLOTTED_Q], truth)


def generate_blocks(study: Study) -> Iterator[str]:
    yield format_specs(*(f"{text}  # {model}" for model, text in MODELS.items()))
    yield "The rows marked `ridge` add `prior ~ ridge`. The published figures have no prior."
    yield (
        f"The mclust row is the best of `cov ~ mclust(EII) | mclust(VII) | …` over the paper's "
        f"{len(CODES)} models."
    )
    yield f"Table 1: chowdary as it is, with `G = 2` and `starts={STARTS['chowdary']}`."
    yield from compare_models(study, "chowdary", study.read_data("chowdary"))
    grouping = genes.group(study.read_data("lung"), CENTROID_COUNT, "kmeans", n_jobs=study.jobs)
    yield (
        f'Table 2: the means of `group(lung, {CENTROID_COUNT}, "kmeans")`, with `G = 5` and '
        f"`starts={STARTS['lung']}`. Of these centroids, {(grouping.table['size'] == 1).sum()} are "
        "single genes."
    )
    yield from compare_models(study, "lung", grouping.means)


if __name__ == "__main__":
    run_script(__file__, __doc__, generate_blocks)
