"""Set some observations of a fitted data set to missing."""

from dataclasses import replace

import numpy as np

from mixspec.data.dataset import Dataset
from mixspec.data.long_dataset import LongDataset


def mask_observations(dataset: Dataset, observation_ids: np.ndarray) -> Dataset:
    """Return the same rows, with NaN at `observation_ids`."""
    masked = replace(dataset, origin=dataset.origin or dataset)
    if isinstance(masked, LongDataset):
        long_table = masked.long_table
        values = masked.long_table.values.copy()
        values.flat[masked.locate_in_long_table(observation_ids)] = np.nan
        return masked.with_long_table(
            replace(long_table, values=values, origin=long_table.origin or long_table)
        )
    is_masked = np.zeros(masked.frame.shape, bool)
    rows, columns = np.divmod(observation_ids, len(masked.modeled_column_names))
    is_masked[rows, np.flatnonzero(masked.is_modeled_column)[columns]] = True
    return replace(masked, frame=masked.frame.mask(is_masked))
