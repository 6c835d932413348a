"""A stand-in for an Apple GPU: CPU tensors under another device's name, with that GPU's limits."""

import contextlib
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

from unfolded_ncjt.support import devices

DEVICE = torch.device("lazy", 0)  # a build without MPS cannot name that device in autograd
DOUBLE = (torch.float64, torch.complex128)
REAL_ONLY = ("cholesky", "solve", "lu_", "eig", "qr", "inv")


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        if held.dtype in DOUBLE:
            raise TypeError(f"the device cannot hold {held.dtype}")
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        self = cls._make_wrapper_subclass(
            cls, held.shape, dtype=held.dtype, device=DEVICE, **layout
        )
        self.held = held.resolve_conj().resolve_neg()  # so the wrapper needs neither flag
        return self

    @classmethod
    def __torch_dispatch__(cls, function, types, arguments=(), keywords=None):
        return _run(function, arguments, keywords or {})

    def tolist(self):
        return self.held.tolist()


def _run(function, arguments, keywords):
    tensors = [x for x in tree_leaves((arguments, keywords)) if isinstance(x, torch.Tensor)]
    from_device = any(isinstance(x, OnDevice) for x in tensors)
    to_device = torch.device(keywords.get("device") or (DEVICE if from_device else "cpu")).type
    if not from_device and to_device != DEVICE.type:
        return function(*arguments, **keywords)
    name = function.__name__
    if any(word in name.replace("resolve", "") for word in REAL_ONLY):
        assert not tensors[0].is_complex(), f"the device has no complex {name}"
    if from_device and "copy" not in name and "index" not in name:
        assert all(isinstance(x, OnDevice) or x.ndim == 0 for x in tensors), f"{name} mixes devices"
    if "_to_copy" in name and from_device:
        assert keywords.get("dtype") not in DOUBLE, "the device cannot convert to double"
    given, named = tree_map_only(OnDevice, lambda x: x.held, (arguments, keywords))
    result = function(*given, **(named | ({"device": "cpu"} if "device" in named else {})))
    if to_device != DEVICE.type or (name.startswith("copy_") and arguments[0].is_cpu):
        return result
    wrapped = tree_map_only(torch.Tensor, OnDevice, result)
    if torch.Tag.inplace_view in function.tags:
        return return_and_correct_aliasing(function, arguments, keywords, wrapped)
    return arguments[0] if name.partition(".")[0].endswith("_") else wrapped


class _Factories(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        return _run(function, arguments, keywords or {})


class _FromLists(torch.overrides.TorchFunctionMode):
    def __torch_function__(self, function, types, arguments=(), keywords=None):
        keywords = keywords or {}
        if function is torch.tensor and keywords.get("device") == DEVICE:
            return function(*arguments, **(keywords | {"device": "cpu"})).to(DEVICE)
        return function(*arguments, **keywords)


@contextlib.contextmanager
def single_device():
    """Within it, tensors can be made on the device that it gives, and moved there."""
    with mock.patch.object(devices, "WITHOUT_DOUBLE", (DEVICE.type,)), _FromLists(), _Factories():
        yield DEVICE
