"""Numba pipelines that optimise a whole program once.

By default Numba optimises each function, together with all that it calls, and makes machine code
of it. The deepest functions of an engine would go through that at every level above them. Here an
inner function is only translated, and its entry point links and optimises them all in one go.
This reaches into Numba, hence the cap on its version.
"""

import gc
from typing import Any

from llvmlite import binding
from numba.core import typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# These look for constructs that bfray's own compiled code does not use.
_NEEDLESS_PASSES: tuple[type, ...] = (
    untyped_passes.WithLifting,
    untyped_passes.InlineClosureLikes,
    untyped_passes.RewriteDynamicRaises,
    untyped_passes.MakeFunctionToJitFunction,
    untyped_passes.InlineInlinables,
    untyped_passes.FindLiterallyCalls,
    untyped_passes.LiteralUnroll,
    untyped_passes.LiteralPropagationSubPipelinePass,
    typed_passes.NoPythonSupportedFeatureValidation,
)


class _NoEnvironments:
    """An inner function is never called from Python, so it needs no link to Python's objects."""

    def set_env(self, _name: str, _environment: object) -> None:
        pass


class _InnerLibrary(JITCodeLibrary):  # type: ignore[misc]
    """It holds one function as it was translated, and knows the libraries of its callees."""

    codegen = _NoEnvironments()
    is_inlined = False

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if not function.is_declaration and "alwaysinline" not in function.attributes:
                # A large function would crowd the registers of the round loop.
                function.attributes.add("alwaysinline" if self.is_inlined else "noinline")
        self._final_module.link_in(binding.parse_assembly(str(module)))

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, _name: str) -> int:
        return 0

    def _get_module_for_linking(self) -> Any:
        """Link it whole, for a caller that Numba compiles in its usual way."""
        module = self._final_module.clone()
        _link_callees(module, self)
        for function in module.functions:
            if not function.is_declaration and function.linkage == binding.Linkage.external:
                function.linkage = "linkonce_odr"
        return module


class _ProgramLibrary(JITCodeLibrary):  # type: ignore[misc]
    optimisation = 3

    def add_ir_module(self, module: Any) -> None:
        self._final_module.link_in(binding.parse_assembly(str(module)))

    def finalize(self) -> None:
        module = self._final_module
        own = {function.name for function in module.functions if not function.is_declaration}
        _link_callees(module, self)
        for function in module.functions:
            if not function.is_declaration and function.name not in own:
                function.linkage = "internal"
        passes, builder = self._codegen._module_pass_manager(opt=self.optimisation)
        passes.run(module, builder)
        module.verify()
        self._finalize_final_module()


def _link_callees(module: Any, library: Any) -> None:
    """Link each function that the library needs, once, after the functions that call it."""
    order: dict[Any, None] = {}

    def visit(caller: Any) -> None:
        for callee in caller._linking_libraries:
            if callee not in order:
                if isinstance(callee, _InnerLibrary):
                    visit(callee)
                order[callee] = None

    visit(library)
    for callee in reversed(order):
        is_inner = isinstance(callee, _InnerLibrary)
        source = callee._final_module if is_inner else callee._get_module_for_linking()
        module.link_in(source, preserve=True)


class InnerFunction(Compiler):  # type: ignore[misc]
    """The pipeline of a function that only compiled code calls."""

    def new_library(self, name: str) -> Any:
        return _InnerLibrary(self.state.targetctx.codegen(), name)

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.new_library(function.__qualname__)
        self.state.library.enable_object_caching()
        self.state.flags.no_cfunc_wrapper = True  # Nothing calls these from C.
        return super().compile_extra(function)

    def define_pipelines(self) -> Any:
        [manager] = super().define_pipelines()
        needless = _NEEDLESS_PASSES
        if not self.state.flags.nrt:  # Code that cannot allocate has no whole-array expressions.
            needless += (typed_passes.NopythonRewrites,)
        manager.passes = [step for step in manager.passes if step[0] not in needless]
        manager.finalize()
        return [manager]


class InlinedFunction(InnerFunction):
    """The same, for one that is compiled into its callers.

    Numba's own flag for that would have each callee translated twice, once for each value of it.
    """

    def new_library(self, name: str) -> Any:
        library = super().new_library(name)
        library.is_inlined = True
        return library


class EntryPoint(InnerFunction):
    """The pipeline of a function that Python calls, or that is called by its address."""

    def new_library(self, name: str) -> Any:
        return _ProgramLibrary(self.state.targetctx.codegen(), name)

    def compile_extra(self, function: Any) -> Any:
        # A compile makes millions of objects that live until its end, so collecting is wasted.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()


class BriefEntryPoint(EntryPoint):
    """The same, for one whose Python caller takes longer than it does."""

    def new_library(self, name: str) -> Any:
        library = super().new_library(name)
        library.optimisation = 1
        return library
