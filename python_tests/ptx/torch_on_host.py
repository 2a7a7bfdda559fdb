"""A pytest plugin. Torch's own kernels cannot run here, so the host does their work."""

import ctypes
import warnings

import torch
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE_BIT = 1 << 56
OPS = (
    "copy_",
    "fill_.Scalar",
    "fill_.Tensor",
    "_index_put_impl_",
    "clamp_max_.Tensor",
    "nonzero",
    "cat",
    "equal",
    "allclose",
    "isclose",
    "all",
    "any",
    "eq.Tensor",
    "ne.Tensor",
)
_library = torch.library.Library("aten", "IMPL")


def alias(tensor):
    """A host tensor on the same bytes."""
    if not tensor.is_cuda:
        return tensor
    storage = tensor.untyped_storage()
    if tensor.numel() == 0:
        return torch.empty(tensor.shape, dtype=tensor.dtype)
    memory = (ctypes.c_byte * storage.nbytes()).from_address(storage.data_ptr() & ~DEVICE_BIT)
    flat = torch.frombuffer(memory, dtype=tensor.dtype)
    return flat.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())


def replace(name):
    base, _, overload = name.partition(".")
    op = getattr(getattr(torch.ops.aten, base), overload or "default")
    original = torch.library.get_kernel(op, "CUDA")

    def on_host(keys, *arguments, **options):
        tensors = [leaf for leaf in tree_leaves(arguments) if torch.is_tensor(leaf)]
        if base == "copy_" and is_plain_copy(*tensors):
            return original.call_boxed(keys, *arguments, **options)
        result = op(*tree_map_only(torch.Tensor, alias, arguments), **options)
        if base.endswith("_"):
            return arguments[0]
        return result.to(tensors[0].device) if torch.is_tensor(result) else result

    _library.impl(name, on_host, "CUDA", with_keyset=True)


def is_plain_copy(to, source):
    """These go through the runtime, as on a real card."""
    alike = (to.shape, to.dtype) == (source.shape, source.dtype)
    return alike and to.is_contiguous() and source.is_contiguous()


with warnings.catch_warnings(action="ignore"):
    for op_name in OPS:
        replace(op_name)
