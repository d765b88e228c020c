"""Build machine code once for each function that Python calls, and not for those that it calls.

Numba optimises and builds each function with all that it calls, and then again within each of its
callers. For the kernel that is a fifth of the time to compile, spent on code that never runs.
"""

from typing import Any

from llvmlite import binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class CalleeCompiler(Compiler):
    """Numba's compiler, for a function that only compiled code calls."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _CalleeLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


class _CalleeLibrary(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """Leave the functions to the callers, and keep only the variables that Numba will set."""
        code = self._final_module
        for function in code.functions:
            if not function.is_declaration and function.linkage == llvm.Linkage.external:
                function.linkage = llvm.Linkage.linkonce_odr  # so that it may be linked twice
        environments = [
            str(variable) for variable in code.global_variables if "NumbaEnv" in variable.name
        ]
        self._shared_module = code
        self._final_module: llvm.ModuleRef = llvm.parse_assembly("\n".join(environments))
