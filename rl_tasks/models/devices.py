"""Running a network on another device, while its weights and all else stay on the CPU.

Environments and rollouts are NumPy's, so only the arithmetic moves. What a run stores then loads
on any machine.
"""

from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from bilevel import ConfigError
from bilevel.trees.structure import map_tensors

Device = torch.device | None
"""None is the CPU."""


def chosen(name: str | torch.device | None) -> Device:
    if name is None:
        return None
    try:
        probe = torch.zeros(1, device=name.lower() if isinstance(name, str) else name)
        probe.cpu()
    except (AssertionError, RuntimeError, ImportError, TypeError) as error:
        cause = str(error).splitlines()[0]
        raise ConfigError(f"device: {name} is not available ({cause}). Use cpu.") from None
    return None if probe.is_cpu else probe.device


def run_on(device: Device, network: nn.Module, inputs: Any) -> Tensor:
    """`network(inputs)`. Derivatives of any order flow back through the copies."""
    if device is None:
        return network(inputs)
    tensors = dict(chain(network.named_parameters(), network.named_buffers()))
    tensors, inputs = map_tensors(lambda tensor: tensor.to(device), (tensors, inputs))
    return torch.func.functional_call(network, tensors, (inputs,)).cpu()
