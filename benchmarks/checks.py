"""How often `fit.check()` reports a failure on data that were drawn from the model itself.

Each model is fitted to a real table. New tables are drawn from that fit, and each is fitted and
checked. The script exits with 1 if a rate is above 5% by more than its Monte Carlo error allows.
"""

import argparse
import sys
import warnings

from timing import print_header, print_row, set_core_count

LEVEL = 0.05
CHECKS = ["mean", "covariance", "tails", "one component"]  # reality.py measures four more
CHECKS += ["overdispersion", "zeros", "dependence"]
SYMMETRIC = [
    ("iris", "G = 3; cov ~ Sigma_g"),
    ("iris", "G = 3; cov ~ omega_common * I"),
    ("growth", "G = 2; mean ~ time; cov ~ sigma2_common * ar1(rho_common)"),
    (
        "heat_shock",
        "G = 3; q = 2; mean ~ poly(time, 2); cov ~ Lambda_common + omega_g * Delta_common",
    ),
    ("heat_shock", "G = 2; mean[1] ~ peak(time); mean[2] ~ trough(time); cov ~ diag; family ~ t"),
    ("chick_weight", "G = 2; weight ~ Time + (1 + Time | Chick)"),
]
DISCRETE = [
    ("election", "G = 3; family ~ categorical"),
    ("election", "G = 2; family ~ ordinal"),
    ("seizures", "G = 2; seizures ~ period + offset(log(base)) + (1 | id); family ~ negbin"),
    ("seizures", "G = 1; seizures ~ period + offset(log(base)) + (1 | id); family ~ poisson"),
]
SKEWED = [
    ("iris", "G = 3; cov ~ Sigma_common; transform ~ boxcox"),
    ("faithful", "G = 2; family ~ skew_normal"),
    ("iris", "G = 3; cov ~ diag; censor ~ above(6.5)"),
]
MODELS = {"symmetric": SYMMETRIC, "discrete": DISCRETE, "skewed": SKEWED}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", type=int, default=200, help="tables of 100 rows")
    parser.add_argument("--large", type=int, default=40, help="tables of 10,000 rows")
    parser.add_argument("--only", nargs="+", choices=MODELS, default=MODELS, help="these models")
    arguments = parser.parse_args()
    set_core_count(1)
    import scipy

    import mixspec as ms

    warnings.simplefilter("ignore", UserWarning)
    print_header("Data", "Model", "100 rows", "10,000 rows")
    is_passing = True
    for name, spec in (model for kind in arguments.only for model in MODELS[kind]):
        fit = ms.fit(spec, ms.datasets.load(name).data, progress=False)
        cells = []
        for row_count, dataset_count in ((100, arguments.small), (10_000, arguments.large)):
            fits = (
                ms.fit(spec, fit.sample(row_count, seed=seed), progress=False)
                for seed in range(dataset_count)
            )
            failure_count = sum(
                not refit.check().query("check in @CHECKS")["ok"].all() for refit in fits
            )
            is_passing &= scipy.stats.binom.sf(failure_count - 1, dataset_count, LEVEL) > 0.025
            cells.append(f"{failure_count} of {dataset_count}")
        print_row(name, f"`{spec.replace('|', chr(92) + '|')}`", *cells)
    sys.exit(not is_passing)


if __name__ == "__main__":
    main()
