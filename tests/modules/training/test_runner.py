import signal
import threading

import pytest
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import LambdaCallback

from mixedac_pl.datamodules import InMemoryDataModule
from mixedac_pl.modules import SoftmaxBehavior
from mixedac_pl.modules.training.runner import StageRunner
from tests.chains import Chain


@pytest.mark.parametrize("hook", ["on_train_epoch_start", "on_train_end"])
def test_a_terminated_stage_does_not_look_like_a_success(hook):
    terminate = Callback()
    # Tests may run off the main thread, where no handler is installed, so this calls the Trainer's own.
    setattr(terminate, hook, lambda trainer, _: trainer._signal_connector._sigterm_notifier_fn(signal.SIGTERM, None))
    with pytest.raises(SystemExit) as caught:
        StageRunner().fit("behavior", SoftmaxBehavior(), InMemoryDataModule(Chain().record(10, 5)), [terminate])
    assert caught.value.code == 143


@pytest.mark.skipif(threading.current_thread() is not threading.main_thread(), reason="only it may set handlers")
def test_an_interrupted_stage_raises_the_interrupt_and_leaves_the_next_one_possible():
    def interrupt(*_):
        raise KeyboardInterrupt

    before, data = signal.getsignal(signal.SIGINT), InMemoryDataModule(Chain().record(10, 5))
    with pytest.raises(KeyboardInterrupt):
        StageRunner().fit("behavior", SoftmaxBehavior(), data, [LambdaCallback(on_train_epoch_start=interrupt)])
    assert signal.getsignal(signal.SIGINT) is before
