"""Finding out whether a derivative is being taken, in reverse mode, forward mode or torch.func."""

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .tracing import wrappings


def in_transform() -> bool:
    """Whether torch.func is at work. New tensors then have no memory of their own."""
    return not torch.compiler.is_compiling() and torch._C._are_functorch_transforms_active()


def is_followed(*tensors: Tensor | None) -> bool:
    """Whether a derivative with respect to any of the tensors may be wanted."""
    given = [tensor for tensor in tensors if tensor is not None]
    if in_transform():
        # An outer transform may follow a tensor that the innermost one does not.
        given = [x for tensor in given for x in wrappings(tensor)]
        if any(map(torch._C._functorch.is_gradtrackingtensor, given)):
            return True
        given = [x for x in given if not torch._C._functorch.is_batchedtensor(x)]
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in given):
        return True
    return forward_ad._current_level >= 0 and any(
        forward_ad.unpack_dual(tensor).tangent is not None for tensor in given
    )
