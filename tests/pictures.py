"""Helpers for the tests of plots."""


def render_axes(ax):
    """Render `ax`, and assert that it has axis labels and lies within its figure."""
    figure = ax.figure
    figure.draw_without_rendering()
    assert ax.get_xlabel()
    assert ax.get_ylabel()
    bounding_box = figure.get_tightbbox()
    (width, height) = figure.get_size_inches()
    assert (
        min(bounding_box.x0, bounding_box.y0, width - bounding_box.x1, height - bounding_box.y1)
        > -0.02
    )
    return ax


def filter_by_type(artists, artist_class):
    return [artist for artist in artists if isinstance(artist, artist_class)]


def get_legend_labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]
