"""Tools that all benchmarks share: the machine's description, timings and peak memory."""

from measure.hardware import describe, machine
from measure.memory import peak_bytes
from measure.timing import Timing, interleaved

__all__ = ["Timing", "describe", "interleaved", "machine", "peak_bytes"]
