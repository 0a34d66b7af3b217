"""From a graph to machine code, by way of C.

Inductor takes seconds to start even with a warm cache, which is longer than most runs that gain
from compiling. This covers loops and matrix products, and leaves all other operations to torch.
"""
