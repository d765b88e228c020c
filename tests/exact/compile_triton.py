"""Compile the kernel for a GPU that is not here, and print the shared memory that it needs.

It runs as a program, since Triton cannot compile in a process in which it interprets.
"""

import sys

import triton
from triton.backends.compiler import GPUTarget

from glopss_torch._exact.triton import kernel, launch

SIGNATURE = {
    "distances": "*fp32",
    "goals": "*fp64",
    "weights": "*fp32",
    "duals": "*fp32",
    "results": "*fp32",
    "width": "i32",
    "tol": "fp32",
    "max_iter": "i32",
    "SIZE": "constexpr",
}

if __name__ == "__main__":
    capability, *blocks = map(int, sys.argv[1:])
    for block in blocks:
        source = triton.compiler.ASTSource(kernel.solve_graphs, SIGNATURE, {"SIZE": block})
        target = GPUTarget("cuda", capability, warp_size=32)
        compiled = triton.compile(source, target, launch.compile_options(block))
        assert compiled.asm["cubin"]
        print(compiled.metadata.shared)
