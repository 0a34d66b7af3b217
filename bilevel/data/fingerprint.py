"""A number that tells batches apart, and is the same in every process."""

import zlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bilevel.trees.containers import contents


def fingerprint(batch: Any) -> int:
    mark = 0
    for _, value in contents(batch):
        mark = zlib.crc32(_as_bytes(value), mark)
    return mark


def _as_bytes(value: Any) -> bytes:
    if isinstance(value, Tensor):
        value = _values(value.detach())
        if value.is_meta:
            return b""
        value = value.cpu().resolve_conj()
        # NumPy lacks bfloat16 and the floats of 8 bits.
        narrow = value.is_floating_point() and value.element_size() < 4
        value = (value.float() if narrow else value).numpy()
    if isinstance(value, np.ndarray | np.generic):
        return value.tobytes() if value.dtype != object else repr(value.shape).encode()
    return repr(value).encode() if isinstance(value, int | float | str | bytes) else b""


def _values(tensor: Tensor) -> Tensor:
    if tensor.is_nested:
        return torch.cat([part.flatten() for part in tensor.unbind()])
    if tensor.is_quantized or tensor.is_mkldnn:
        return tensor.dequantize() if tensor.is_quantized else tensor.to_dense()
    if tensor.layout == torch.strided:
        return tensor
    entries = tensor.to_sparse_coo().coalesce()
    return torch.cat([entries.indices().flatten().cpu(), entries.values().flatten().cpu()])
