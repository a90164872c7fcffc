"""The papers' tissues, split into views with the default spec and no knowledge of their classes."""

import time
from collections.abc import Iterator

from common import Study, format_table, run_script

import mixspec as ms

PUBLISHED = {"colon": 0.70, "leukaemia": 0.74, "chowdary": 0.89, "lung": 0.73, "lymphoma": 0.80}
SEEDS = (0, 1, 2)


def generate_blocks(study: Study) -> Iterator[str]:
    rows = []
    for name, published in PUBLISHED.items():
        raw = study.read_data(name)
        classes = study.read_labels(name).to_numpy()
        data = ms.genes.preprocess(raw, log=bool(raw.min(axis=None) > 0))
        first_view_aris = []
        best_view_aris = []
        start_time = time.process_time()
        for seed in SEEDS:
            views = ms.views(None, data, seed=seed, n_jobs=study.jobs or 1)
            ari_values = views.compare(classes)["ari"]
            first_view_aris.append(f"{ari_values.iloc[0]:z.2f}")
            best_view_aris.append(f"{ari_values.max():z.2f}")
        seconds_text = f"{(time.process_time() - start_time) / len(SEEDS):.0f}"
        shape = " × ".join(map(str, data.shape))
        rows.append(
            (
                name,
                shape,
                f"{published:.2f}",
                ", ".join(first_view_aris),
                ", ".join(best_view_aris),
                seconds_text,
            )
        )
    yield format_table(
        ("Data", "Shape", "Published ARI", "First view", "Best view", "CPU seconds"), rows
    )


if __name__ == "__main__":
    run_script(__file__, __doc__, generate_blocks)
