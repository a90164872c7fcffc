"""Widgets for a notebook: pick a constraint, and see the spec, its count and a sample change."""

from functools import lru_cache
from typing import Any

from mixspec.api.spec import Spec, parse
from mixspec.errors import MixspecError, format_count
from mixspec.report.display import Report, TableBlock, TextBlock

# Each choice has its statements, and a number of columns on which it shows well.
_COVARIANCES = {
    "Unconstrained (VVV)": ("cov ~ Sigma_g", 2),
    "One for all clusters (EEE)": ("cov ~ Sigma_common", 2),
    "Equal spheres (EII)": ("cov ~ omega_common * I", 2),
    "Spheres of any size (VII)": ("cov ~ omega_g * I", 2),
    "Diagonal, one for all (EEI)": ("cov ~ omega_common * Delta_common", 2),
    "Diagonal (VVI)": ("cov ~ omega_g * Delta_g", 2),
    "Only the size differs (VEE)": ("cov ~ volume_g * shape_common * orientation_common", 2),
    "Only the shape differs (EVE)": ("cov ~ volume_common * shape_g * orientation_common", 2),
    "Only the direction differs (EEV)": ("cov ~ volume_common * shape_common * orientation_g", 2),
    "One shape (VEV)": ("cov ~ volume_g * shape_common * orientation_g", 2),
    "A factor in each cluster (UUUU)": ("q = 1; cov ~ Lambda_g + Psi_g", 6),
    "A shared factor (CCUU)": ("q = 1; cov ~ Lambda_common + omega_g * Delta_common", 6),
    "Correlation that fades with time": ("cov ~ sigma2_g * ar1(rho_g)", 8),
    "Each time follows the one before": ("cov ~ ante_g(1)", 8),
    "Each row has its own level": ("cov ~ random_g(1) + omega_g * I", 8),
}
_MEANS = {
    "Free": ("", 2),
    "Flat": ("mean ~ 1", 8),
    "Straight lines": ("mean ~ time", 8),
    "Parallel lines": ("mean ~ common(time)", 8),
    "Parabolas": ("mean ~ poly(time, 2)", 8),
    "Smooth curves": ("mean ~ ns(time, df = 3)", 8),
    "Waves": ("mean ~ harmonic(time, period = 8)", 8),
    "Rising": ("mean ~ increasing(time)", 8),
    "Up, then down": ("mean ~ peak(time)", 8),
    "Decays": ("mean ~ exp(-rate_g * time); rate_g ~ range(0.3, 1)", 8),
    "Cluster 1 is flat": ("mean ~ poly(time, 2); mean[1] ~ 1", 8),
    "Cluster 2 mirrors cluster 1": ("mean ~ poly(time, 2); mean[2] = -mean[1]", 8),
}
_FAMILIES = {"Gaussian": ("", 2), "Heavy (t)": ("family ~ t(df = 4)", 2)}


def explore() -> Any:
    """Return widgets that show what each constraint does. Put it last in a notebook's cell.

    Pick a covariance and a mean, or type any spec. The explorer shows the spec, its number of
    parameters, and rows drawn from it.

    Returns
    -------
    ipywidgets.VBox

    Raises
    ------
    ImportError
        If ipywidgets, of the extra `notebook`, is not installed.
    """
    try:
        import ipywidgets as widgets
    except ImportError as error:
        raise ImportError("the explorer needs ipywidgets: pip install 'ipywidgets>=8.1'") from error

    menus = [
        widgets.Dropdown(options=list(options.items()), description=name, layout={"width": "25em"})
        for name, options in (("Covariance", _COVARIANCES), ("Means", _MEANS), ("Tails", _FAMILIES))
    ]
    cluster_slider = widgets.IntSlider(
        value=3, min=1, max=6, description="Clusters", continuous_update=False
    )
    column_slider = widgets.IntSlider(
        value=2, min=1, max=12, description="Columns", continuous_update=False
    )
    spec_input = widgets.Text(description="Spec", continuous_update=False, layout={"width": "98%"})
    resample_button = widgets.Button(description="Draw again")
    output = widgets.HTML()
    seed = 0
    render_cached = lru_cache(1)(_render_spec_html)  # one choice may move two controls

    def update_output(_: Any = None) -> None:
        output.value = render_cached(spec_input.value, column_slider.value, seed)

    def update_spec(change: Any = None) -> None:
        statements = [f"G = {cluster_slider.value}", *(menu.value[0] for menu in menus)]
        with (
            spec_input.hold_trait_notifications()
        ):  # so that the old spec is not drawn on new columns
            spec_input.value = "; ".join(filter(None, statements))
            if (
                change is not None
                and change.owner is not cluster_slider
                and change.new[1] != change.old[1]
            ):
                column_slider.value = max(menu.value[1] for menu in menus)

    def draw_new_sample(_: Any) -> None:
        nonlocal seed
        seed += 1
        update_output()

    for control in (*menus, cluster_slider):
        control.observe(update_spec, "value")
    for control in (spec_input, column_slider):
        control.observe(update_output, "value")
    resample_button.on_click(draw_new_sample)
    update_spec()
    controls = widgets.Box(
        [*menus, cluster_slider, column_slider, resample_button], layout={"flex_flow": "row wrap"}
    )
    return widgets.VBox([controls, spec_input, output])


def _render_spec_html(spec_text: str, n_columns: int, seed: int) -> str:
    """Return a spec's parameter count, sample plot and explanation as HTML, or else its error."""
    from mixspec.report.page.figures import render_svg  # it loads matplotlib

    try:
        spec = parse(spec_text)
        blocks = spec.explain(n_columns).blocks
        svg = render_svg(
            "Rows drawn from the spec", lambda ax: _plot_sample(spec, n_columns, seed, ax)
        )[0]
    except MixspecError as error:
        return Report([TextBlock(getattr(error, "message", str(error)), "warning")]).to_html()
    tables = [block for block in blocks if isinstance(block, TableBlock)]
    total_rows = [row for table in tables for row in table.rows if row[0] == "total"]
    title = "A set of models"
    if total_rows:
        title = "Parameters: " + " ".join(filter(None, total_rows[0][1:]))
    heading = TextBlock(f"{title}, on {format_count(n_columns, 'column')}", "title")
    explanation = [
        block
        for block in blocks
        if not (isinstance(block, TextBlock) and block.style in ("title", "code"))
    ]
    body = heading.render_html() + svg + Report(explanation).to_html()
    # Widgets set a line height that suits their labels, and not paragraphs.
    return f'<div style="line-height:1.45">{body}</div>'


def _plot_sample(spec: Spec, n_columns: int, seed: int, figure: Any) -> None:
    figure.set_size_inches(10, 3.9)
    figure.set_layout_engine("constrained")
    axes = figure.subplots(1, 2, width_ratios=[5, 4])
    axes[0].spines[["top", "right"]].set_visible(False)
    spec.plot(p=n_columns, seed=seed, ax=axes)
