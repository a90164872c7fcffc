"""Cross-validated error of factor classifiers on tumours, beside scikit-learn's shrunken LDA.

Both use the same ten folds, and mixspec repeats its model selection in each fold.
"""

import argparse
from pathlib import Path

from timing import DATA_DIRECTORY, print_header, print_row, set_core_count, time_call

SPECS = [
    "q = 1:8; cov ~ Lambda_common + Psi_common; prior ~ ridge",
    "q = 1:8; cov ~ Lambda_common + Psi_common; family ~ t; prior ~ ridge",
]


def predict_with_mixspec(spec, train, classes, test):
    import mixspec as ms

    return ms.discriminant(spec, train, classes, progress=False).predict(test).to_numpy()


def predict_with_lda(train, classes, test):
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

    model = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto")
    return model.fit(train.to_numpy(), classes.to_numpy(str)).predict(test.to_numpy())


def count_misclassified(classify, data, classes):
    from sklearn.model_selection import StratifiedKFold

    folds = StratifiedKFold(10, shuffle=True, random_state=0).split(data, classes)
    return sum(
        (
            classify(data.iloc[train], classes.iloc[train], data.iloc[test]) != classes.iloc[test]
        ).sum()
        for train, test in folds
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data", type=Path, default=DATA_DIRECTORY, help="the directory of data files"
    )
    data_directory = parser.parse_args().data
    set_core_count(1)
    from functools import partial

    import numpy as np
    import pandas as pd

    methods = {f"`{spec}`": partial(predict_with_mixspec, spec) for spec in SPECS} | {
        "Shrunken LDA": predict_with_lda
    }
    print_header("Data", "Classifier", "Misplaced", "Error", "CPU seconds")
    for name, transform in (("leukaemia", lambda data: data), ("lung", np.log)):
        data = transform(pd.read_csv(data_directory / f"{name}.csv", index_col=0))
        classes = pd.read_csv(data_directory / f"{name}_labels.csv", index_col=0)["class"].astype(
            str
        )
        for method, classify in methods.items():
            seconds, error_count = time_call(partial(count_misclassified, classify, data, classes))
            rate = f"{error_count / len(data):.1%}"
            print_row(name, method, f"{error_count} of {len(data)}", rate, f"{seconds:.1f}")


if __name__ == "__main__":
    main()
