"""The constants that allocate the time of a search, and the settings of one fit.

`benchmarks/heuristics.py` disables each heuristic in turn, to measure its benefit.
"""

from dataclasses import dataclass
from enum import StrEnum, auto


class StartMethod(StrEnum):
    """How an automatic start partitions the rows. All but `RANDOM` use k-means."""

    KMEANS = auto()  # on standardized columns if the model is scale invariant, else on raw ones
    KMEANS_ARCSINH = auto()  # on columns with compressed tails
    KMEANS_BIMODAL = auto()  # on columns weighted by their bimodality
    KMEANS_RADIUS = auto()  # on the log squared distance from the centre
    KMEANS_PCA = auto()  # on randomly weighted principal components
    KMEANS_SPARSE_PCA = auto()  # the same, with most of the weight on few components
    NEAREST_SEED = auto()  # k-means++ seeds on standardized columns, with no iteration
    NEAREST_SEED_ARCSINH = auto()  # k-means++ seeds on compressed columns, with one iteration
    RANDOM = auto()  # clusters of equal size


@dataclass(frozen=True)
class SearchPolicy:
    """How a search allocates its time. A count of 0 disables a heuristic."""

    # Pruning. A run stops if, at its current gain per iteration, it needs more iterations than
    # the horizon to become the best.
    pruning_horizon: float = 15
    screening_pruning_horizon: float = 7
    restart_horizon: float = 200  # at G = 1, where a skewed model gains slowly at first

    # One model: automatic starts in rounds, each followed by a local search around its best run.
    starts_per_round: int = 10
    init_methods: tuple[StartMethod, ...] = (
        StartMethod.KMEANS,
        StartMethod.KMEANS_ARCSINH,
        StartMethod.KMEANS_PCA,
        StartMethod.RANDOM,
        StartMethod.KMEANS_PCA,
        StartMethod.KMEANS_RADIUS,
        StartMethod.KMEANS_SPARSE_PCA,
        StartMethod.NEAREST_SEED_ARCSINH,
        StartMethod.NEAREST_SEED,
        StartMethod.KMEANS_BIMODAL,
    )
    n_split_merge_moves: int = 8
    # Moves for models with more parameters than rows: rows left out, and rows reassigned.
    leave_out_fractions: tuple[float, ...] = (0.1, 0.2, 0.3, 0.4)
    transfer_row_counts: tuple[int, ...] = (1, 1, 2, 4)
    max_cycles: int = 8  # of the local search
    max_stalled_cycles: int = 2  # consecutive cycles without a gain
    min_objective_gain: float = 0.01  # of log-likelihood, to count as another maximum

    # A grid of models: each is screened from a few starts, and the best ones get all the starts.
    n_screening_splits: int = 2  # of the same model's fit with fewer components
    n_shared_partitions: int = 2  # partitions from other models with the same G
    screening_tol: float = 1e-3  # of log-likelihood; it grows with the rows beyond 500
    criterion_margin: float = 6.0  # a runner-up within this of the best gets all the starts too
    criterion_margin_per_row: float = 0.03  # as screening is less accurate on many rows
    # A small grid has few partitions to share, so each model is screened from a round of starts,
    # without a target. Its size is the sum of the models' rows times parameters.
    small_grid_max_models: int = 9
    small_grid_max_size: float = 1e7
    quadrature_cost_factor: int = 20  # multiplies that size for a model that needs quadrature
    # A large grid screens several models at once, so that workers can share them. Each model adds
    # 100,000 to its size.
    screening_batch_size: int = 6
    large_grid_min_size: float = 1e8
    n_user_init_splits: int = 6  # of a user's fit with another number of components

    # Large data: starts are explored on a subsample of at least this many rows or visits.
    min_subsample_rows: int = 10_000


SEARCH_POLICY = SearchPolicy()


@dataclass(frozen=True)
class OptimizerSettings:
    """The settings of one fit. `init_method` is `mixed`, `kmeans`, `random` or `sequential`."""

    n_starts: int = SEARCH_POLICY.starts_per_round
    seed: int = 0
    tol: float = 1e-5
    max_iter: int = 2000
    init_method: str = "mixed"
