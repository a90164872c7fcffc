"""Proposals that go further than EM, at the cost of one E-step each.

Momentum (Nesterov, 1983) crosses plateaus and leaves saddle points. Secant steps (Anderson, 1965)
converge fast, also when a uniqueness tends slowly to zero. The loop rejects a proposal that lowers
the likelihood; the next one is then more conservative, down to the plain EM step.
"""

import numpy as np

from mixspec.model import linalg

# Iterations before the first secant step, in a new run and in a resumed one.
_WARMUP_ITERATIONS = 12
_RESUMED_WARMUP_ITERATIONS = 4
# Iterations without secant steps: for each one that was rejected, and at most.
_BACKOFF_PER_FAILURE = 5
_MAX_BACKOFF = 20
# The shortest Newton step, both as a fraction of the full step and in each coordinate.
_MIN_STEP_SIZE = 1e-4
# A secant step keeps the momentum of at most this many accepted steps.
_MAX_STREAK_AFTER_SECANT = 5
# From this number of parameters, fewer past steps are stored.
_LARGE_PARAM_COUNT = 200_000


class Accelerator:
    """Proposes the next parameters for a batch of runs.

    Attributes
    ----------
    current_params, updated_params : ndarray of shape (batch, n_params)
        The last accepted parameters in unconstrained coordinates, and their EM update.
    is_plain_step : ndarray of bool
        Which of the last proposals were EM steps.
    step_size : ndarray of shape (batch,)
        The fraction of the step that is taken in the `newton_indices` coordinates, whose updates
        give an ascent direction but may overshoot. Other coordinates always take the full step.
    preserve_active_set : bool
        Whether coordinates that the EM update holds at a bound of 0 must stay exactly there.
    difference_history : ndarray of shape (batch, 2, history_size, n_params)
        A ring buffer of the changes in the EM update and in its residual, for secant steps.
    """

    def __init__(
        self,
        current_params: np.ndarray,
        updated_params: np.ndarray,
        is_newton_coordinate: np.ndarray,
        is_enabled: bool,
        is_resumed: bool,
        preserve_active_set: bool,
    ) -> None:
        batch_size, n_params = current_params.shape
        self.is_enabled = is_enabled
        self.iteration = 0
        self.newton_indices = np.flatnonzero(is_newton_coordinate).tolist()
        self.preserve_active_set = preserve_active_set
        self.history_size = min(8 if n_params < _LARGE_PARAM_COUNT else 4, n_params)
        self.current_params = current_params
        self.updated_params = updated_params
        self.previous_updated_params = updated_params
        self.step_size = np.ones(batch_size)
        self.accepted_streak = np.zeros(batch_size)
        self.secant_failure_count = np.zeros(batch_size)
        self.warmup_iterations = _RESUMED_WARMUP_ITERATIONS if is_resumed else _WARMUP_ITERATIONS
        self.next_secant_iteration = np.full(batch_size, float(self.warmup_iterations))
        self.is_plain_step = np.ones(batch_size, bool)
        self.is_secant_step = np.zeros(batch_size, bool)
        stored_param_count = n_params if is_enabled else 0
        self.difference_history = np.zeros((batch_size, 2, self.history_size, stored_param_count))

    def propose_step(self) -> np.ndarray:
        """Return the next parameters to evaluate for each run."""
        momentum = self.accepted_streak / (self.accepted_streak + 2)
        velocity = self.updated_params - self.previous_updated_params
        proposal = self.updated_params + momentum[:, None] * velocity
        self.is_plain_step = momentum == 0
        if self.newton_indices and (self.step_size < 1).any():
            newton_step = self._compute_newton_step()
            proposal[:, self.newton_indices] -= (1 - self.step_size[:, None]) * newton_step
        if self.is_enabled and self.iteration >= self.warmup_iterations:
            is_due = self.next_secant_iteration <= self.iteration
            self.is_secant_step = is_due & (self.step_size == 1)
            if self.is_secant_step.any():
                self._apply_secant_step(proposal)
        if self.preserve_active_set:  # except in a shortened step, which stops before the bound
            proposal[(self.updated_params == 0) & (self.step_size == 1)[:, None]] = 0.0
        return proposal

    def _compute_newton_step(self) -> np.ndarray:
        return (self.updated_params - self.current_params)[:, self.newton_indices]

    def _apply_secant_step(self, proposal: np.ndarray) -> None:
        """Overwrite `proposal` with Anderson's extrapolation, where `is_secant_step` is set."""
        residual = self.updated_params - self.current_params
        update_differences = self.difference_history[:, 0]
        residual_differences = self.difference_history[:, 1]
        gram = residual_differences @ residual_differences.mT
        gram += linalg.get_identity(self.history_size) * (1e-8 * gram + 1e-200)
        right_side = np.vecdot(residual_differences, residual[:, None])
        coefficients = linalg.solve_systems(gram, right_side)
        correction = (coefficients[:, None] @ update_differences)[:, 0]
        # A step against the direction of EM leads to a saddle point.
        self.is_secant_step &= np.vecdot(residual - correction, residual) > 0
        np.copyto(proposal, self.updated_params - correction, where=self.is_secant_step[:, None])
        self.is_plain_step &= ~self.is_secant_step

    def is_at_min_step_size(self) -> np.ndarray | bool:
        """Return a mask of the runs whose step cannot be shortened further."""
        if not self.newton_indices:
            return True
        newton_step = np.nan_to_num(self._compute_newton_step(), posinf=0, neginf=0)
        return self.step_size * np.abs(newton_step).max(axis=1, initial=1) < _MIN_STEP_SIZE

    def record_step(
        self,
        proposal: np.ndarray,
        updated_proposal: np.ndarray,
        is_accepted: np.ndarray,
        is_valid: np.ndarray,
    ) -> None:
        """Store each `proposal` with its EM update, and move to those that were accepted."""
        self.iteration += 1
        if self.is_enabled and self.iteration > self.warmup_iterations - self.history_size:
            self._record_differences(proposal, updated_proposal, is_valid)
        self._accept_proposals(proposal, updated_proposal, is_accepted)
        if self.newton_indices:
            self.step_size = np.where(self.is_plain_step & ~is_accepted, self.step_size / 3, 1.0)
        streak = (self.accepted_streak + self.is_enabled) * is_accepted
        if self.iteration > self.warmup_iterations and self.is_secant_step.any():
            capped_streak = np.minimum(self.accepted_streak, _MAX_STREAK_AFTER_SECANT)
            streak = np.where(self.is_secant_step, capped_streak, streak)
            self._update_secant_backoff(is_accepted)
        self.accepted_streak = streak

    def _record_differences(
        self, proposal: np.ndarray, updated_proposal: np.ndarray, is_valid: np.ndarray
    ) -> None:
        slot = self.difference_history[:, :, self.iteration % self.history_size]
        np.subtract(updated_proposal, self.updated_params, out=slot[:, 0])
        np.subtract(slot[:, 0], proposal - self.current_params, out=slot[:, 1])
        slot[~(is_valid & np.isfinite(updated_proposal.sum(axis=1)))] = 0.0

    def _accept_proposals(
        self, proposal: np.ndarray, updated_proposal: np.ndarray, is_accepted: np.ndarray
    ) -> None:
        if is_accepted.all():
            self.previous_updated_params = self.updated_params
            self.current_params = proposal
            self.updated_params = updated_proposal
            return
        run_mask = is_accepted[:, None]
        self.previous_updated_params = np.where(
            run_mask, self.updated_params, self.previous_updated_params
        )
        self.current_params = np.where(run_mask, proposal, self.current_params)
        self.updated_params = np.where(run_mask, updated_proposal, self.updated_params)

    def _update_secant_backoff(self, is_accepted: np.ndarray) -> None:
        """Delay the next secant step after a rejected one; halve the delay after a success."""
        has_failed = self.is_secant_step & ~is_accepted
        decay = np.where(self.is_secant_step & is_accepted, 0.5, 1.0)
        self.secant_failure_count = (self.secant_failure_count + has_failed) * decay
        backoff = _BACKOFF_PER_FAILURE * self.secant_failure_count[has_failed]
        self.next_secant_iteration[has_failed] = self.iteration + np.minimum(backoff, _MAX_BACKOFF)

    def select_runs(self, run_mask: np.ndarray) -> None:
        """Keep only the runs in `run_mask`."""
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                setattr(self, name, value[run_mask])
