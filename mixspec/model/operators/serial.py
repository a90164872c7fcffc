"""Serial correlation ρ^|s − t| in continuous time, with or without a residual variance.

The process is Markov, so a Kalman filter whitens a subject's observations in linear time.
The last axis of every array runs over the N observations.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixspec.data.observation_index import ObservationIndex

# A loop over visits is faster than a prefix scan with many subjects per visit, or few visits.
_MIN_SUBJECTS_FOR_LOOP = 100
_MIN_VISITS_FOR_SCAN = 20


class TimeIndex:
    """The order of observations by time within subjects, and recurrences in that order.

    Attributes
    ----------
    values : ndarray of shape (N,)
        The times, in the data's order.
    sort_order, inverse_order : ndarray of shape (N,), or None if the data are sorted
    time_gaps : ndarray of shape (N,)
        The time since the previous observation, in sorted order; inf at a subject's first.
    """

    def __init__(self, observation_index: ObservationIndex, times: np.ndarray) -> None:
        self.values = times
        self.max_visit_count = int(observation_index.subject_sizes.max(initial=1))
        order = np.lexsort((times, observation_index.subject_indices))
        self.sort_order = None if (np.diff(order) > 0).all() else order
        self.inverse_order = None if self.sort_order is None else np.argsort(order)
        self.time_gaps = np.diff(times[order], prepend=0.0)
        self.time_gaps[observation_index.subject_offsets] = np.inf
        self.observation_index = observation_index

    @cached_property
    def visit_indices(self) -> list[np.ndarray]:
        """The sorted indices of all subjects' second observations, of their third, and so on."""
        offsets = self.observation_index.subject_offsets
        sizes = self.observation_index.subject_sizes
        return [offsets[sizes > visit] + visit for visit in range(1, self.max_visit_count)]

    def sort_by_time(self, values: np.ndarray) -> np.ndarray:
        """Permute `values` (..., N) from the data's order to time order."""
        return values if self.sort_order is None else values.take(self.sort_order, axis=-1)

    def restore_order(self, values: np.ndarray) -> np.ndarray:
        """Permute `values` (..., N) from time order to the data's order."""
        return values if self.inverse_order is None else values.take(self.inverse_order, axis=-1)

    def solve_forward_recurrence(self, factors: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """Solve x_j = factor_j x_(j − 1) + term_j by a prefix scan that doubles its stride."""
        solution = terms + 0 * factors
        factors = factors.copy()
        stride = 1
        while stride < self.max_visit_count:
            solution[..., stride:] += factors[..., stride:] * solution[..., :-stride]
            factors[..., stride:] *= factors[..., :-stride]
            stride *= 2
        return solution

    def solve_backward_recurrence(self, factors: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """Solve x_j = factor_(j + 1) x_(j + 1) + term_j. A subject's first factor is 0."""
        reversed_factors = np.roll(factors, -1, axis=-1)[..., ::-1]
        return self.solve_forward_recurrence(reversed_factors, terms[..., ::-1])[..., ::-1]

    def compute_predicted_variances(
        self,
        process_variances: np.ndarray,
        squared_decay: np.ndarray,
        residual_variances: np.ndarray,
    ) -> np.ndarray:
        """Solve the Kalman recurrence P_j = q_j + a_j P r / (P + r), with P and r at j − 1.

        q is `process_variances`, which may be overwritten, a is `squared_decay`, and r is
        `residual_variances`.
        """
        has_many_subjects = self.max_visit_count * _MIN_SUBJECTS_FOR_LOOP < len(self.time_gaps)
        if not has_many_subjects and self.max_visit_count >= _MIN_VISITS_FOR_SCAN:
            return self._scan_predicted_variances(
                process_variances, squared_decay, residual_variances
            )
        predicted = process_variances
        for indices in self.visit_indices:
            previous = predicted[..., indices - 1]
            residual = residual_variances[..., indices - 1]
            predicted[..., indices] += (
                squared_decay[..., indices] * previous * residual / (previous + residual)
            )
        return predicted

    def _scan_predicted_variances(
        self,
        process_variances: np.ndarray,
        squared_decay: np.ndarray,
        residual_variances: np.ndarray,
    ) -> np.ndarray:
        """Solve the Kalman recurrence by a prefix scan.

        Each step is a Möbius map (a P + b) / (c P + d), and such maps compose as 2 × 2 matrices.
        """
        has_predecessor = np.isfinite(self.time_gaps)
        previous_residual = np.where(has_predecessor, np.roll(residual_variances, 1, axis=-1), 1.0)
        coefficients = np.broadcast_arrays(
            (process_variances + squared_decay * previous_residual) * has_predecessor,
            process_variances * previous_residual,
            has_predecessor.astype(float),
            previous_residual,
        )
        maps = np.stack(coefficients).reshape(2, 2, *process_variances.shape)
        stride = 1
        while stride < self.max_visit_count:
            outer = maps[..., stride:]
            inner = maps[..., :-stride]
            composed = outer[:, :1] * inner[0] + outer[:, 1:] * inner[1]
            maps[..., stride:] = composed / (composed[1, 0] + composed[1, 1])
            stride *= 2
        return maps[0, 1] / maps[1, 1]


@dataclass(frozen=True)
class SerialProcess:
    """R = `variance` × exp(−`decay_rate` |s − t|) + diag(`residual_variances`).

    `variance` and `decay_rate` have shape (batch, G, 1), and `residual_variances` (batch, G, N).
    """

    time_index: TimeIndex
    variance: np.ndarray
    decay_rate: np.ndarray
    residual_variances: np.ndarray

    @cached_property
    def _decay(self) -> np.ndarray:
        """The correlation across each time gap."""
        return np.exp(-self.decay_rate * self.time_index.time_gaps)

    @cached_property
    def _process_variances(self) -> np.ndarray:
        """The variance of the process noise over each time gap."""
        return -self.variance * np.expm1(-2 * self.decay_rate * self.time_index.time_gaps)

    @cached_property
    def _variances_and_gains(self) -> tuple[np.ndarray, np.ndarray]:
        """The innovation variances and the Kalman gains, in time order."""
        residual = self.time_index.sort_by_time(self.residual_variances)
        predicted = self._process_variances + 0 * residual
        if residual.any():
            predicted = self.time_index.compute_predicted_variances(
                predicted, self._decay**2, residual
            )
        variances = predicted + residual
        return variances, predicted / variances

    @property
    def innovation_variances(self) -> np.ndarray:
        """Each observation's variance given the earlier ones, in the data's order."""
        return self.time_index.restore_order(self._variances_and_gains[0])

    def whiten_rows(self, rows: np.ndarray) -> np.ndarray:
        """Multiply `rows` (..., k, N) by W, where W'W = R⁻¹. The result is in time order."""
        rows = self.time_index.sort_by_time(rows)
        decay = self._decay[..., None, :]
        variances, gains = self._variances_and_gains
        gains = gains[..., None, :]
        states = rows
        if self.residual_variances.any():
            states = self.time_index.solve_forward_recurrence(decay * (1 - gains), gains * rows)
        return (rows - decay * np.roll(states, 1, axis=-1)) / np.sqrt(variances[..., None, :])

    def apply_whitening_transpose(self, rows: np.ndarray) -> np.ndarray:
        """Multiply `rows` (..., k, N) in time order by W'. The result is in the data's order."""
        decay = self._decay[..., None, :]
        variances, gains = self._variances_and_gains
        gains = gains[..., None, :]
        rows = rows / np.sqrt(variances[..., None, :])
        adjoints = np.roll(decay * rows, -1, axis=-1)
        if self.residual_variances.any():
            adjoints = self.time_index.solve_backward_recurrence(decay * (1 - gains), adjoints)
        return self.time_index.restore_order(rows - gains * adjoints)

    def multiply_rows(self, rows: np.ndarray) -> np.ndarray:
        """Multiply `rows` (..., k, N) by the serial term of R."""
        rows = self.time_index.sort_by_time(rows)
        decay = self._decay[..., None, :]
        forward_sums = self.time_index.solve_forward_recurrence(decay, rows)
        backward_sums = self.time_index.solve_backward_recurrence(decay, rows)
        correlation_product = forward_sums + backward_sums - rows
        return self.time_index.restore_order(correlation_product * self.variance[..., None])

    def draw_paths(self, n_draws: int, rng: np.random.Generator) -> np.ndarray:
        """Draw the serial term, (..., n_draws, N)."""
        standard_draws = rng.standard_normal((n_draws, len(self.time_index.time_gaps)))
        process_noise = standard_draws * np.sqrt(self._process_variances)[..., None, :]
        paths = self.time_index.solve_forward_recurrence(self._decay[..., None, :], process_noise)
        return self.time_index.restore_order(paths)
