"""The model that a batch-mark design asks for."""

from batchjax.batch.engine.likelihood import MarkedObjective
from batchjax.batch.marked import MarkedModel


def batch_model(objective: MarkedObjective, alive: bool = False) -> MarkedModel:
    if not objective.design.specification.recruitment:
        return MarkedModel(objective, alive)
    # The joint model needs SciPy, which takes longer to import than a small fit takes.
    from batchjax.batch.joint.model import JointModel

    return JointModel(objective, alive)
