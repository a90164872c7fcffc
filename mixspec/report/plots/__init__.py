"""Plots of fits, specs and tests. Importing this package imports matplotlib."""

from mixspec.report.plots.accessor import Plots
from mixspec.report.plots.diagnostics import plot_null_distribution
from mixspec.report.plots.spec_preview import plot_spec_sample

__all__ = ["Plots", "plot_null_distribution", "plot_spec_sample"]
