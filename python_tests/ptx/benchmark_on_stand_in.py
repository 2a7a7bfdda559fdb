"""The benchmark's GPU part runs to its end. Its figures mean nothing here."""

import json

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

import step_bench
from meetcuda.backends.cuda import cuda_backend
from torch_on_host import alias


class ArithmeticOnHost(TorchDispatchMode):
    """Torch's own kernels cannot run, so the host does them. Mixed devices fail, as on a card."""

    def __torch_dispatch__(self, op, types, arguments=(), options=None):
        tensors = [leaf for leaf in tree_leaves(arguments) if torch.is_tensor(leaf)]
        on_gpu = [tensor for tensor in tensors if tensor.is_cuda]
        only_memory = op.is_view or op._schema.is_mutable or op is torch.ops.aten._to_copy.default
        if only_memory or not on_gpu:
            return op(*arguments, **options or {})
        assert all(tensor.is_cuda or tensor.dim() == 0 for tensor in tensors), op
        result = op(*tree_map_only(torch.Tensor, alias, arguments), **options or {})
        return tree_map_only(torch.Tensor, lambda each: each.to(on_gpu[0].device), result)


def test_the_benchmark_times_every_gpu_contender(tmp_path):
    with ArithmeticOnHost():
        step_bench.main(json=tmp_path / "a.json", repeats=1, quick=True, only=["gpu"])
    _, rows = json.loads((tmp_path / "a.json").read_text()).values()
    assert [row.pop("rule") for row in rows] == ["Hebbian"] * 3 + ["FORCE"] * 3
    assert [row.pop("networks") for row in rows] == [1, 2, cuda_backend().batch_limit(1)] * 2
    assert all(len(row) == 5 and min(row.values()) > 0 for row in rows)
