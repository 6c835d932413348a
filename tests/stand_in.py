"""Stand-ins for GPUs: CPU tensors under another device's name, with that device's rules."""

import contextlib
import math
from unittest import mock

import torch
from torch._C import DispatchKey
from torch._C import _SetExcludeDispatchKeyGuard as ExcludedKey
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

from unfolded_ncjt.support import devices

DEVICE = torch.device("lazy", 0)  # a build without a GPU cannot name that device in autograd
DOUBLE = (torch.float64, torch.complex128)
REAL_ONLY = ("cholesky", "solve", "lu_", "eig", "qr", "inv")
WAITING = {
    *("_local_scalar_dense", "is_nonzero", "equal", "allclose", "nonzero", "masked_select"),
    *("bincount", "_unique2", "unique_dim", "unique_consecutive", "_linalg_check_errors"),
    *("_linalg_eigh", "linalg_eig", "_linalg_svd", "linalg_pinv", "linalg_lstsq"),
    *("cholesky_solve", "cholesky_inverse"),
}
"""The operators that always make the host wait on CUDA."""
BY_LU = ("_linalg_solve_ex", "linalg_inv_ex", "linalg_lu_factor_ex", "_linalg_det")


class Apple:
    """No double precision, and no factorisations of complex matrices."""

    is_cuda = False

    def check(self, name, tensors, arguments, keywords, to_device):
        if any(word in name.replace("resolve", "") for word in REAL_ONLY):
            assert not tensors[0].is_complex(), f"the device has no complex {name}"
        if name == "_to_copy" and isinstance(tensors[0], OnDevice):
            assert keywords.get("dtype") not in DOUBLE, "the device cannot convert to double"

    def call(self, function, arguments, keywords):
        return function(*arguments, **keywords)

    def note(self, event):
        pass


class Cuda:
    """It lists the `traffic` with the host, and stands in for the graphs of `torch.cuda` too."""

    is_cuda = True

    def __init__(self):
        self.traffic = []
        self.graphs = []
        self.capturing = None
        self.forbids_waiting = False

    def note(self, event):
        self.traffic.append(event)
        if self.capturing is not None:
            raise RuntimeError("CUDA error: operation not permitted when stream is capturing")
        if self.forbids_waiting:
            raise RuntimeError("called a synchronizing CUDA operation")

    def check(self, name, tensors, arguments, keywords, to_device):
        from_host = [x for x in tensors if not isinstance(x, OnDevice)]
        if not to_device:
            self.note(f"read: {name}")
        elif from_host and (name in ("_to_copy", "copy_", "where") or "index" in name):
            if not keywords.get("non_blocking") or self.capturing is not None:
                self.note(f"copy: {name}")
        elif name in WAITING or _sizes_its_result(name, arguments, keywords):
            self.note(f"read: {name}")
        elif name in BY_LU and _goes_to_magma(tensors[0]):
            self.note(f"read: {name} by MAGMA")

    def call(self, function, arguments, keywords):
        if self.capturing is None:
            return function(*arguments, **keywords)
        return self.capturing.record(function, arguments, keywords)

    @contextlib.contextmanager
    def graph(self, graph, pool, **_):
        graph.pool, self.capturing = pool, graph
        try:
            yield
        finally:
            self.capturing = None
            graph.undo()
        self.graphs.append(graph)

    def set_sync_debug_mode(self, mode):
        self.forbids_waiting = mode in ("error", 2)


def _sizes_its_result(name, arguments, keywords):
    if name in ("index", "index_put", "index_put_", "_index_put_impl_"):
        return any(x is not None and x.dtype == torch.bool for x in arguments[1])
    return name == "repeat_interleave" and keywords.get("output_size") is None


def _goes_to_magma(matrices):
    """The choice of `lu_factor` in torch's cuda/linalg/BatchLinearAlgebra.cpp."""
    size, count = matrices.shape[-1], math.prod(matrices.shape[:-2])
    return not (count == 1 or size <= 16 or (size <= 128 and count <= 16))


class Graph:
    """Like a CUDA graph, it repeats operators on the same memory, without their Python."""

    def __init__(self):
        self.calls, self.made, self.overwritten = [], set(), []
        self.replays = 0

    def record(self, function, arguments, keywords):
        if function._schema.is_mutable:
            outside = [x for x in _tensors(arguments[0]) if x.data_ptr() not in self.made]
            self.overwritten += [(x, x.clone()) for x in outside]
        # Aliases keep their shapes through an operator such as `squeeze_`.
        given = _mapped(torch.Tensor.detach, (arguments, keywords))
        result = function(*arguments, **keywords)
        if not (function.is_view or function._schema.is_mutable):
            self.made |= {x.data_ptr() for x in _tensors(result)}
        self.calls.append((function, *given, _mapped(torch.Tensor.detach, result)))
        return result

    def undo(self):
        """A capture computes nothing."""
        for tensor, before in reversed(self.overwritten):
            tensor.copy_(before)

    def replay(self):
        self.replays += 1
        with torch.no_grad():
            for function, arguments, keywords, result in self.calls:
                if function.is_view or torch.Tag.inplace_view in function.tags:
                    continue
                found = function(*arguments, **keywords)
                for old, new in zip(_tensors(result), _tensors(found), strict=True):
                    if not function._schema.is_mutable:
                        old.copy_(new)


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    rules = None

    def __new__(cls, held):
        if held.dtype in DOUBLE and not cls.rules.is_cuda:
            raise TypeError(f"the device cannot hold {held.dtype}")
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        self = cls._make_wrapper_subclass(
            cls, held.shape, dtype=held.dtype, device=DEVICE, **layout
        )
        torch._C._set_conj(self, held.is_conj())
        torch._C._set_neg(self, held.is_neg())
        self.held = held
        return self

    @classmethod
    def __torch_dispatch__(cls, function, types, arguments=(), keywords=None):
        return _run(function, arguments, keywords or {})

    @property
    def is_cuda(self):
        return self.rules.is_cuda

    def tolist(self):
        self.rules.note("read: tolist")
        return self.held.tolist()

    def numpy(self, *, force=False):
        assert force, "the device's memory is not NumPy's"
        self.rules.note("read: numpy")
        return self.held.numpy(force=True)

    def __format__(self, style):
        return format(self.item(), style)

    def __repr__(self):
        return f"OnDevice({self.held})"

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        copy = self.detach().clone()
        is_parameter = isinstance(self, torch.nn.Parameter)
        return torch.nn.Parameter(copy, self.requires_grad) if is_parameter else copy


def _mapped(change, tree):
    """`tree_map` over tensors, in a fifth of the time."""
    if isinstance(tree, torch.Tensor):
        return change(tree)
    if type(tree) is dict:
        return {name: _mapped(change, x) for name, x in tree.items()}
    return type(tree)([_mapped(change, x) for x in tree]) if type(tree) in (list, tuple) else tree


def _tensors(*trees):
    found = []
    _mapped(found.append, trees)
    return found


def _run(function, arguments, keywords):
    tensors, name = _tensors(arguments, keywords), function.__name__.partition(".")[0]
    from_device = any(isinstance(x, OnDevice) for x in tensors)
    target = keywords.get("device") or (DEVICE if from_device else "cpu")
    to_device = torch.device(target).type == DEVICE.type
    if not from_device and not to_device:
        return function(*arguments, **keywords)
    to_device = to_device and not (name == "copy_" and arguments[0].is_cpu)
    OnDevice.rules.check(name, tensors, arguments, keywords, to_device)
    if from_device and name not in ("_to_copy", "copy_", "index", "index_put", "index_put_"):
        scalars_mix = name not in ("stack", "cat")
        fit = (isinstance(x, OnDevice) or (x.ndim == 0 and scalars_mix) for x in tensors)
        assert all(fit), f"{name} mixes devices"
    if name.startswith("index") and from_device:
        assert isinstance(arguments[0], OnDevice), f"{name} of a CPU tensor by the device's"
    given, named = _mapped(lambda x: getattr(x, "held", x), (arguments, keywords))
    named |= {"device": "cpu"} if "device" in named else {}
    # Dispatch in Python runs with these keys off, and would ignore the flags of what is held.
    with ExcludedKey(DispatchKey.Conjugate, False), ExcludedKey(DispatchKey.Negative, False):
        result = OnDevice.rules.call(function, given, named)
    if not to_device:
        return result
    if name.endswith("_") and torch.Tag.inplace_view not in function.tags:
        return None if result is None else arguments[0]
    wrapped = _mapped(OnDevice, result)
    if torch.Tag.inplace_view in function.tags:
        return return_and_correct_aliasing(function, arguments, keywords, wrapped)
    return wrapped


class _Factories(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls):
        return False  # nothing is compiled here, and the guard doubles the time

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        return _run(function, arguments, keywords or {})


class _FromLists(torch.overrides.TorchFunctionMode):
    def __torch_function__(self, function, types, arguments=(), keywords=None):
        keywords = keywords or {}
        if function is torch.Tensor.__getitem__ and isinstance(arguments[1], list):
            arguments = arguments[0], torch.tensor(arguments[1])
        if function is torch.Tensor.new_tensor and isinstance(arguments[0], OnDevice):
            return function(arguments[0].held, *arguments[1:], **keywords).to(DEVICE)
        makes = function in (torch.tensor, torch.as_tensor) and keywords.get("device") == DEVICE
        if makes and not isinstance(arguments[0], torch.Tensor):
            return function(*arguments, **(keywords | {"device": "cpu"})).to(DEVICE)
        return function(*arguments, **keywords)


@contextlib.contextmanager
def _following(rules):
    with mock.patch.object(OnDevice, "rules", rules), _FromLists(), _Factories():
        yield


@contextlib.contextmanager
def single_device():
    """Within it, tensors can be made on the Apple GPU that it gives, and moved there."""
    with mock.patch.object(devices, "WITHOUT_DOUBLE", (DEVICE.type,)), _following(Apple()):
        yield DEVICE


@contextlib.contextmanager
def cuda_device():
    """Within it, `DEVICE` follows the rules of CUDA. It gives their `Cuda`."""
    cuda = Cuda()
    stream = mock.Mock(spec=["wait_stream"])
    graphs = mock.patch.multiple(
        torch.cuda,
        CUDAGraph=Graph,
        graph=cuda.graph,
        graph_pool_handle=object,
        Stream=lambda _: stream,
        current_stream=lambda _: stream,
        stream=lambda _: contextlib.nullcontext(),
        get_sync_debug_mode=lambda: 2 * cuda.forbids_waiting,
        set_sync_debug_mode=cuda.set_sync_debug_mode,
    )
    with graphs, _following(cuda):
        yield cuda
