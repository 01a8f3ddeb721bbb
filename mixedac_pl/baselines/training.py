"""What trains the networks of FQE and DICE. It stands apart so that a saved network loads without Lightning."""

from lightning import LightningModule

from mixedac_pl.datamodules.loaders import Batches
from mixedac_pl.estimates import Task
from mixedac_pl.modules.training.runner import StageRunner

__all__: list[str] = []


def train(module: LightningModule, data: object, rounds: int, task: Task, name: str) -> None:
    """Give ``data`` to the module's ``training_step`` ``rounds`` times."""
    with StageRunner.for_task(task) as runner:
        runner.train(name, module, Batches(*[data] * rounds))
