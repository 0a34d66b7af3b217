"""Runs a network on another device, while its weights and everything else stay on the CPU.

Environments and rollouts are NumPy arrays, so only the network's arithmetic moves. A stored run
therefore loads on any machine.
"""

from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from bilevel import ConfigError
from bilevel.trees.structure import map_tensors

Device = torch.device | None
"""A device, where None stands for the CPU."""


def chosen(name: str | torch.device | None) -> Device:
    """Return the named device, after checking that it can hold a tensor."""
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
    """Compute `network(inputs)` on `device`. Derivatives of any order reach the CPU's weights."""
    if device is None:
        return network(inputs)
    tensors = dict(chain(network.named_parameters(), network.named_buffers()))
    tensors, inputs = map_tensors(lambda tensor: tensor.to(device), (tensors, inputs))
    return torch.func.functional_call(network, tensors, (inputs,)).cpu()
