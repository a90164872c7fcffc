"""Count how often tests are wrong when an experiment's samples come in blocks, such as patients.

Each experiment has three clusters of 30 genes. The groups differ in the first only. Power stands
beside that of a t test on the patients' means in the true cluster.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

import mixspec as ms

LEVEL = 0.05
GENE_COUNT = 30  # in each cluster
GENE_SD = 0.3
SAMPLE_SD = 0.1


class Setting(NamedTuple):
    """The sample sheet, and the standard deviations of the patients' levels and slopes."""

    patient_counts: tuple[int, int] = (4, 4)
    time_count: int = 4
    lane_count: int = 1
    block_name: str = "patient"
    patient_sd: float = 0.2
    slope_sd: float = 0.0
    missing_count: int = 0
    effect: float = 0.45


SETTINGS = {
    "times": Setting(),
    "lanes": Setting(patient_counts=(3, 3), time_count=1, lane_count=4, block_name="sample"),
    "times and lanes": Setting(lane_count=2),
    "unbalanced": Setting(patient_counts=(6, 3), block_name="kid", missing_count=4),
    "no patient effect": Setting(patient_sd=0.0, effect=0.13),
    "random slopes": Setting(slope_sd=0.1),
}


def draw_experiment(setting, rng):
    """Return the genes, the sample sheet and each gene's cluster."""
    groups = np.repeat(["control", "treated"], setting.patient_counts)
    levels = [range(len(groups)), range(setting.time_count), range(setting.lane_count)]
    sheet = pd.MultiIndex.from_product(levels, names=["patient", "time", "lane"]).to_frame(False)
    sheet = sheet.drop(rng.choice(len(sheet), setting.missing_count, replace=False))
    patients = sheet["patient"].to_numpy()
    times = sheet["time"].to_numpy()
    sheet["group"] = groups[patients]

    means = np.outer([1, -1, 0], 1 + times / 2)
    means[0] += np.where(sheet["group"] == "treated", setting.effect, 0)
    means += rng.normal(0, setting.patient_sd, (3, len(groups)))[:, patients]
    means += rng.normal(0, setting.slope_sd, (3, len(groups)))[:, patients] * (times - times.mean())
    means += rng.normal(0, SAMPLE_SD, (3, len(groups), setting.time_count))[:, patients, times]
    clusters = np.arange(3).repeat(GENE_COUNT)
    genes = pd.DataFrame(rng.normal(means[clusters], GENE_SD)).add_prefix("column")
    return genes, sheet.reset_index(drop=True), clusters


def run_trial(setting, rng):
    """Return the rates of one experiment."""
    genes, sheet, clusters = draw_experiment(setting, rng)
    conditions = sheet.rename(columns={"patient": setting.block_name})
    if setting.block_name == "sample":  # numbers would be read as the columns' names
        conditions["sample"] = conditions["sample"].map("S{}".format)
    mean = "group * C(time)" if setting.time_count > 1 else "group"
    spec = f"mean ~ {mean}; cov ~ omega_g * I"
    fit = ms.fit(spec, genes, conditions, init=clusters + 1, n_jobs=1)
    contrast = fit.contrast("group")
    is_rejected = contrast.table["p_value"].to_numpy() < LEVEL
    bands = contrast.curves.query("component > 1")

    averages = genes[clusters == 0].mean().reset_index(drop=True)
    averages -= averages.groupby(sheet["time"]).transform("mean")
    patient_means = averages.groupby([sheet["group"], sheet["patient"]]).mean()
    t_test = scipy.stats.ttest_ind(patient_means["control"], patient_means["treated"])
    rates = {
        "rejected": is_rejected[1:].mean(),
        "covered": ((bands["lower"] <= 0) & (bands["upper"] >= 0)).mean(),
        "power": is_rejected[0],
        "t test power": t_test.pvalue < LEVEL,
    }
    if setting.time_count > 1:
        rates["time rejected"] = fit.contrast("time").table["p_value"].iloc[2] < LEVEL
    return rates


def main():
    """Print the rates of each setting, in percent."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=400, help="experiments in each setting")
    parser.add_argument("--only", nargs="+", choices=SETTINGS, default=list(SETTINGS))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for name in arguments.only:
        rngs = [np.random.default_rng(seed) for seed in range(arguments.count)]
        trials = pd.DataFrame([run_trial(SETTINGS[name], rng) for rng in rngs])
        print(name, (100 * trials.mean()).round(1).to_dict(), flush=True)


if __name__ == "__main__":
    main()
