"""A Numba pipeline for functions that only other compiled functions call.

Numba optimises each function, with all that it calls, and makes machine code of it, so the
kernel's deepest functions would go through that at every level above them. Leaving it to the
entry points halves the first compile. This reaches into Numba, hence the cap on its version.
"""

from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Library(JITCodeLibrary):  # type: ignore[misc]
    _final_module: Any

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if not function.is_declaration and "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")  # or it crowds the round loop's registers
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # Numba keeps this for the callers
        # All that it still needs in memory is a slot for each function's environment.
        names = [value.name for value in self._final_module.global_variables]
        slots = [f'@"{name}" = common global ptr null' for name in names if "NumbaEnv" in name]
        self._final_module = binding.parse_assembly("\n".join(slots))
        super()._finalize_final_module()


class LinkOnly(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Library(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)
