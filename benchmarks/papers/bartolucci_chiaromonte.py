"""Bartolucci and Chiaromonte: the BIC curve and Table 1, on the yeast heat shock data."""

from collections.abc import Iterator

from common import Study, format_criterion, format_specs, format_table, run_script
from matplotlib.figure import Figure

import mixspec as ms

NOISE = "noise ~ uniform"
FULL = "cov ~ corr(UUU)"
PUBLISHED_G = 7
# Table 1: the spec, log-likelihood, BIC (with our sign) and weight of the noise.
PUBLISHED = {
    "full": (FULL, -21787, 46322, 0.0010),
    "I": ("cov ~ corr(EEE)", -24404, 49201, 0.1445),
    "II": ("cov ~ corr(EFF)", -34643, 69599, 0.0166),
    "III": ("cov ~ corr(EEE); mean ~ poly(pmin(time, 60), 2)", -25561, 51681, 0.0166),
    "IV": ("cov ~ corr(UUE)", -22356, 45994, 0.0003),
}


def plot_bic_curve(fits: dict[str, dict[int, ms.Fit]], restricted: dict[str, ms.Fit]) -> Figure:
    bic_figure = Figure((6.4, 3.4), layout="constrained")
    ax = bic_figure.add_subplot()
    for (start, fits_by_g), style in zip(fits.items(), ("o-", "x--"), strict=True):
        ax.plot(list(fits_by_g), [fit.bic for fit in fits_by_g.values()], style, label=start)
    for name in ("I", "III", "IV"):  # model II lies far above the rest
        point = (PUBLISHED_G, restricted[name].bic)
        ax.plot(*point, "ks", markersize=4)
        ax.annotate(f"model {name}", point, (6, -4), textcoords="offset points")
    ax.margins(y=0.08)
    ax.set(xlabel="G", ylabel="BIC (smaller is better)")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(title="full model", frameon=False)
    return bic_figure


def generate_blocks(study: Study) -> Iterator[str]:
    data = study.read_data("heat_shock")
    component_counts = range(1, 9)
    fits = {
        start: {
            G: study.fit_model(f"G = {G}; {NOISE}; {FULL}", data, init=init)
            for G in component_counts
        }
        for start, init in (("blind", None), ("sequential", "sequential"))
    }
    yield f'BIC of `{NOISE}; {FULL}`. `init="sequential"` is the paper\'s start.'
    rows = [
        [
            start,
            *map(format_criterion, fits_by_g.values()),
            min(component_counts, key=lambda G: fits_by_g[G].bic),
        ]
        for start, fits_by_g in fits.items()
    ]
    published = [PUBLISHED["full"][2] if G == PUBLISHED_G else "" for G in component_counts]
    header = ["Start", *(f"G = {G}" for G in component_counts), "Best G"]
    yield format_table(header, [["published", *published, PUBLISHED_G], *rows])

    rows = []
    default_fits = {}
    sequential_fit = fits["sequential"][PUBLISHED_G]
    for name, (text, loglik, bic, noise) in PUBLISHED.items():
        spec = f"G = {PUBLISHED_G}; {NOISE}; {text}"
        fit = default_fits[name] = (
            fits["blind"][PUBLISHED_G] if text == FULL else study.fit_model(spec, data)
        )
        paper_init_fit = (
            sequential_fit if text == FULL else study.fit_model(spec, data, init=sequential_fit)
        )
        likelihoods = (
            loglik,
            format_criterion(fit, "loglik", 1),
            format_criterion(paper_init_fit, "loglik", 1),
        )
        weights = f"{noise:.4f}", f"{fit.proportions[0]:.4f}"
        rows.append([name, fit.n_params, *likelihoods, bic, format_criterion(fit), *weights])
    yield study.render_figure(
        plot_bic_curve(fits, default_fits), "heat-shock-bic", "BIC against G for the full model"
    )
    yield (
        f"Table 1, on {sequential_fit.n:.0f} of the {len(data)} rows; the rest are empty. "
        "The paper's start for a restricted model is the sequential fit of the full one "
        "(`init=` that fit)."
    )
    yield format_specs(
        *(f"G = {PUBLISHED_G}; {NOISE}; {row[0]}  # {name}" for name, row in PUBLISHED.items())
    )
    header = ["Model", "Parameters", "Published loglik", "Blind", "Paper's start"]
    yield format_table([*header, "Published BIC", "Blind", "Published π₀", "Blind"], rows)


if __name__ == "__main__":
    run_script(__file__, __doc__, generate_blocks)
