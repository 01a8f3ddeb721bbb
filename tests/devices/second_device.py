"""A device called ``twin`` that computes on the CPU, and objects to whatever CUDA or NCCL would.

Importing this changes torch and Lightning for good, so only a process of its own may. A breach does not stop the
program: it goes into ``LEDGER`` under the line that caused it, and one run lists them all.
"""

import sys
from collections import Counter
from dataclasses import dataclass, field
from functools import cache, partial, wraps
from pathlib import Path

import torch
import torch.distributed as dist
from torch.utils import backend_registration
from torch.utils._pytree import tree_leaves, tree_map

NAME = "twin"
ROOT = str(Path(__file__).parents[2])


class _Backend(backend_registration._DummyBackendModule):
    """The device draws from the CPU's generator, and has no state of its own."""

    get_rng_state = staticmethod(lambda device=None: torch.get_rng_state())
    set_rng_state = staticmethod(lambda state, device=None: None)
    get_amp_supported_dtype = staticmethod(lambda: [torch.bfloat16])


backend_registration._setup_privateuseone_for_python_backend(NAME, _Backend())
torch.autograd.set_multithreading_enabled(False)
DEVICE, HOST = torch.device(NAME, 0), torch.device("cpu")


@dataclass
class Ledger:
    """By source line: the breaches, and the times that the host had to wait for the device."""

    faults: Counter = field(default_factory=Counter)
    syncs: Counter = field(default_factory=Counter)
    operations: int = 0

    def fault(self, what):
        self.faults[f"{_caller()}: {what}"] += 1

    def sync(self):
        self.syncs[_caller()] += 1

    def close(self):
        """Hand over the entries, and start again."""
        entries = dict(vars(self))
        self.__init__()
        return entries


LEDGER = Ledger()


def _caller():
    frame = sys._getframe(2)
    while frame is not None:
        file = frame.f_code.co_filename
        if file.startswith(ROOT) and file != __file__ and "site-packages" not in file:
            return f"{file.removeprefix(ROOT)[1:]}:{frame.f_lineno}"
        frame = frame.f_back
    return "a library"


class TwinTensor(torch.Tensor):
    """Reports the second device, and keeps its numbers in the CPU tensor ``held``."""

    __torch_function__ = torch._C._disabled_torch_function_impl
    is_being_sent = False

    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        twin = torch.Tensor._make_wrapper_subclass(cls, held.shape, device=DEVICE, **layout)
        twin.held = held
        return twin

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _compute(operation, *args, **(kwargs or {}))

    def _set_data(self, other):
        torch._C.TensorBase.data.__set__(self, other)
        self.held = other.held

    data = property(torch.Tensor.detach, _set_data)

    def __repr__(self):
        return f"{self.held!r} on {NAME}"

    def __format__(self, spec):
        return format(self.held, spec)

    def __deepcopy__(self, memo):
        memo[id(self)] = copied = TwinTensor(self.held.clone()).requires_grad_(self.requires_grad)
        copied._is_param = getattr(self, "_is_param", False)
        return copied

    def __reduce_ex__(self, protocol):
        if TwinTensor.is_being_sent:
            LEDGER.fault("a gathered object holds a device tensor, which would arrive on the sender's device")
        return self.held.clone().__reduce_ex__(protocol)

    def new_tensor(self, data, dtype=None, device=DEVICE):
        return torch.tensor(data, dtype=dtype or self.dtype, device=device)

    def numpy(self, force=False):
        LEDGER.sync() if force else LEDGER.fault("numpy() of a device tensor")
        return self.held.detach().numpy()

    def tolist(self):
        LEDGER.sync()
        return self.held.tolist()


_MOVES = {"_to_copy", "copy_", "_copy_from", "is_same_size", "_has_compatible_shallow_copy_type"}
_INDEXES = {"index", "index_put", "index_put_", "_index_put_impl_"}
_TAKES_A_HOST_NUMBER = {"where", "fill", "masked_fill", "index_fill", "rsub", "floor_divide"}
_WAITS = {
    *("_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount", "_unique2", "unique_dim"),
    *("unique_consecutive", "_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_eig", "linalg_pinv"),
}
_PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "addmm_", "addmv", "baddbmm"}


@cache
def _takes_a_host_number(name):
    if (name := name.removesuffix("_")) in _TAKES_A_HOST_NUMBER or name.startswith("_foreach"):
        return True
    packet = getattr(torch.ops.aten, name, None)
    return packet is not None and any(torch.Tag.pointwise in getattr(packet, one).tags for one in packet.overloads())


def _inspect(name, args, kwargs, twins, hosts):
    """Enter what this call would do on a GPU into the ledger."""
    if name in _INDEXES:
        if not isinstance(args[0], TwinTensor):
            LEDGER.fault("a CPU tensor is indexed, or written, from the device")
        elif name != "index" and args[2].ndim and not isinstance(args[2], TwinTensor):
            LEDGER.fault("CPU values are written into a device tensor")
        fills = name != "index" and not args[2].ndim and len(args[1]) == 1
        if not fills and any(isinstance(index, TwinTensor) and index.dtype == torch.bool for index in args[1]):
            LEDGER.sync()
    elif twins and hosts and name not in _MOVES:
        changes_host = name.endswith("_") and args[0] is hosts[0]
        if changes_host or any(host.ndim for host in hosts) or not _takes_a_host_number(name):
            LEDGER.fault(f"{name} mixes CPU and device tensors")
    if name in _PRODUCTS and not twins[0].is_floating_point():
        LEDGER.fault("CUDA has no product of integer matrices")
    if name == "linalg_lstsq":
        LEDGER.fault("CUDA's lstsq assumes full rank")
    if isinstance(kwargs.get("generator"), torch.Generator):
        LEDGER.fault(f"{name} draws on the device from a CPU generator")
    counts_repeats = name == "repeat_interleave" and kwargs.get("output_size") is None
    if name in _WAITS or counts_repeats or kwargs.get("device") == HOST:
        LEDGER.sync()


def _held(value):
    if type(value) in (list, tuple):
        return [_held(item) for item in value]
    return value.held if isinstance(value, TwinTensor) else HOST if isinstance(value, torch.device) else value


def _compute(operation, *args, **kwargs):
    name = operation._schema.name.removeprefix("aten::")
    flat = (item for one in (*args, *kwargs.values()) for item in (one if type(one) in (list, tuple) else [one]))
    tensors = [item for item in flat if isinstance(item, torch.Tensor)]
    twins = [tensor for tensor in tensors if isinstance(tensor, TwinTensor)]
    LEDGER.operations += 1
    _inspect(name, args, kwargs, twins, [tensor for tensor in tensors if not isinstance(tensor, TwinTensor)])
    if name == "_copy_from":
        _held(args[1]).copy_(_held(args[0]))
        return args[1]
    result = operation(*_held(args), **{key: _held(value) for key, value in kwargs.items()})
    if kwargs.get("device") == HOST:
        return result
    # An operation in place must hand back the very tensor that it was given.
    given = {id(_held(tensor)): tensor for tensor in tensors} if operation._schema.is_mutable else {}

    def placed(output):
        if type(output) in (list, tuple):
            return type(output)(map(placed, output))
        if not isinstance(output, torch.Tensor):
            return output
        if (same := given.get(id(output))) is None:
            return TwinTensor(output)
        if (same.shape, same.stride()) != (output.shape, output.stride()):
            same.data = TwinTensor(output)
        return same

    return placed(result)


def _register_operations():
    """Calls that name the device, but take no tensor that is on it, do not pass through ``TwinTensor``."""
    everything, aten = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
    everything.fallback(_compute, "PrivateUse1")
    makers = "empty empty_strided zeros ones full scalar_tensor eye arange linspace logspace tril_indices triu_indices"
    for name in (*makers.split(), "rand", "randn", "randint", "randperm", "_copy_from"):
        packet = getattr(torch.ops.aten, name)
        plain = [one for one in packet.overloads() if "out" not in one and "names" not in one]
        for operation in (getattr(packet, one) for one in plain):
            aten.impl(operation, partial(_compute, operation), "PrivateUse1")
    return everything, aten


def _around(owner, name):
    """Replace a function by one that gets the original as its first argument."""

    def replace(wrapper):
        original = getattr(owner, name)
        setattr(owner, name, wraps(original)(lambda *args, **kwargs: wrapper(original, *args, **kwargs)))

    return replace


def _from_data(make, data, *args, device=None, **kwargs):
    if device is not None and torch.device(device).type == NAME:
        return make(data, *args, **kwargs).to(DEVICE)
    return make(data, *args, device=device, **kwargs)


def _collective(exchange, *args, **kwargs):
    if any(isinstance(one, torch.Tensor) and not isinstance(one, TwinTensor) for one in tree_leaves(args)):
        LEDGER.fault(f"NCCL refuses {exchange.__name__} of a CPU tensor")
    return exchange(*tree_map(lambda one: one.held if isinstance(one, TwinTensor) else one, args), **kwargs)


def _sending(gather, *args, **kwargs):
    TwinTensor.is_being_sent = True
    try:
        return gather(*args, **kwargs)
    finally:
        TwinTensor.is_being_sent = False


_LIBRARIES = _register_operations()
for _name in ("tensor", "as_tensor"):
    _around(torch, _name)(_from_data)
# gloo does the exchanges, on the CPU tensors.
dist.Backend.default_device_backend_map[NAME] = "gloo"
for _name in ("all_reduce", "all_gather", "broadcast"):
    _around(dist, _name)(_collective)
_around(dist, "all_gather_object")(_sending)
_around(dist, "init_process_group")(lambda start, *args, device_id=None, **kwargs: start(*args, **kwargs))
_around(dist, "barrier")(lambda *_, **__: dist.all_gather_object([None] * dist.get_world_size(), None))


def _register_accelerator():
    from lightning import fabric, pytorch
    from lightning.pytorch.trainer.connectors.accelerator_connector import _AcceleratorConnector

    class TwinAccelerator(pytorch.accelerators.CPUAccelerator):
        """Like a machine with two GPUs, it offers both unless it is told otherwise."""

        name = staticmethod(lambda: NAME)
        auto_device_count = staticmethod(lambda: 2)
        get_parallel_devices = staticmethod(lambda devices: [DEVICE] * devices)
        setup_device = staticmethod(lambda device: None)

    def choose(single, original, connector):
        is_alone = connector._accelerator_flag == NAME and len(connector._parallel_devices) == 1
        return single(device=DEVICE) if is_alone else original(connector)

    for registry in (fabric.accelerators.ACCELERATOR_REGISTRY, pytorch.accelerators.AcceleratorRegistry):
        registry.register(NAME, TwinAccelerator)
    for connector, package in ((fabric.connector._Connector, fabric), (_AcceleratorConnector, pytorch)):
        _around(connector, "_choose_strategy")(partial(choose, package.strategies.SingleDeviceStrategy))
    # The reducer of DistributedDataParallel is C++, and reads memory that this device does not have. A whole fit
    # averages its stages' gradients by itself.
    pytorch.strategies.DDPStrategy.configure_ddp = lambda strategy: None


_register_accelerator()
