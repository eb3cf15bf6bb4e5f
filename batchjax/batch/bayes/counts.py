"""What sampling needs of each model beyond its likelihood: above all, draws of abundance."""

from typing import Any

import numpy as np

from batchjax.batch import abundance, reared
from batchjax.batch.bayes.summary import Counted
from batchjax.batch.engine.likelihood import MarkedObjective
from batchjax.batch.joint import latent
from batchjax.batch.joint.counts import assumption
from batchjax.batch.joint.likelihood import CLOSED_FORM
from batchjax.batch.joint.model import JointModel
from batchjax.batch.marked import MarkedModel
from batchjax.inference.bootstrap import Streams
from batchjax.inference.covariance import unmoved
from batchjax.inference.placed import in_threads
from batchjax.inference.rows import series_labels
from batchjax.options import Inference
from batchjax.progress import stage

_TYPICAL_RECRUITS = 0.3  # for each animal, in an interval of average length
_AFTER_CHAINS = 2**16  # keeps these generators apart from the chains'


def counter_for(objective: MarkedObjective) -> "MarkedCounter":
    if objective.design.specification.recruitment:
        return JointCounter(JointModel(objective))
    return MarkedCounter(MarkedModel(objective))


class MarkedCounter:
    def __init__(self, model: MarkedModel) -> None:
        self.model = model

    def typical(self) -> dict[str, float]:
        """The centres of the default priors of the positive parameters."""
        return {}

    def unmarked_arrays(self) -> Any:
        """Each group's matrix, offset and ``Series``, if the unmarked counts are modelled."""
        return None

    def ladder(self, mode: np.ndarray) -> list[int]:
        """The sizes of the unmarked animals' lattice to try."""
        return [CLOSED_FORM]

    def checks(self, theta: np.ndarray, states: int) -> dict[str, float]:
        """That lattice's largest error over the draws."""
        return {}

    def counts(
        self, theta: np.ndarray, mode: np.ndarray, redundant: np.ndarray, inference: Inference
    ) -> Counted:
        """``N`` given its catch and ``p``: under the prior ``1 / N``, a negative binomial."""
        design, data = self.model.design, self.model.design.data
        matrix, offset, _ = abundance.capture_design(design)
        caught = design.catch(design.counts).ravel()
        capture = design.parameters["p"].link.inverse(theta @ matrix.T + offset)
        known = (caught > 0) & (capture > 1e-12 * caught).all(axis=0)
        rng = _streams(inference.seed, 1)[0]
        draws = np.full(capture.shape, np.nan)
        draws[:, known] = caught[known] + rng.negative_binomial(caught[known], capture[:, known])
        lost = reared.lost_marks(design, design.chains.cells(design.counts), theta)
        warnings = []
        if ((draws - lost) < 0).any():
            warnings.append(
                "Draws of N below 0, once those that lost their marks are taken off, count as 0."
            )
        draws = np.maximum(draws - lost, 0)
        if design.counts.caught is None and known.any():
            warnings.append(
                "The data give no total catch, so the posterior of N takes every unmarked animal "
                "caught to have been marked. If some were not, N is too low: add a row `caught`."
            )
        labels = series_labels("N", data.groups, range(1, data.occasions + 1))
        return Counted(labels, draws, unmoved(np.nan_to_num(matrix), redundant), warnings)


class JointCounter(MarkedCounter):
    model: JointModel

    def typical(self) -> dict[str, float]:
        process = self.model.process
        catch = process.observed.caught[process.observed.sampled].mean() + 1
        recruits = _TYPICAL_RECRUITS if process.per_capita.any() else catch
        gap = process.gaps[1:].mean()
        return {"initial": catch / _TYPICAL_RECRUITS, "recruitment": recruits / gap}

    def unmarked_arrays(self) -> Any:
        part = self.model.unmarked
        return part.matrix, part.offset, part.series(self.model.process.observed)

    def ladder(self, mode: np.ndarray) -> list[int]:
        needed = self.model.unmarked.checks(mode)["unmarked_states"]
        return [states for states in self.model.unmarked.ladder if states >= needed]

    def checks(self, theta: np.ndarray, states: int) -> dict[str, float]:
        error = max(in_threads(lambda point: self.model.unmarked.error(point, states), theta))
        return {"unmarked_states": states, "unmarked_error": error}

    def counts(
        self, theta: np.ndarray, mode: np.ndarray, redundant: np.ndarray, inference: Inference
    ) -> Counted:
        model, rngs = self.model, _streams(inference.seed, len(theta))
        with stage("Abundance", len(theta)) as advance:

            def draw(i: int) -> np.ndarray:
                counts = latent.draw_latent(rngs[i], model.hidden(theta[i]))
                advance(1)
                return counts.ravel()

            draws = np.array(in_threads(draw, range(len(theta))))
        data, central = model.design.data, model.hidden(mode)
        relative = central.jacobian / np.maximum(central.mean, 1e-30)[..., None]
        labels = latent.latent_labels(data.groups, data.occasions)
        identified = unmoved(relative, redundant).ravel()
        return Counted(
            labels,
            draws,
            identified,
            assumption(model.design.counts, model.process.fate, central.reared),
        )


def _streams(seed: int, count: int) -> Streams:
    return Streams(seed, range(_AFTER_CHAINS, _AFTER_CHAINS + count))
