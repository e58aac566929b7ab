"""Numba pipelines that optimise a whole program once.

By default Numba optimises each function, together with all that it calls, and makes machine code
of it. The deepest functions of an engine would go through that at every level above them. Here an
inner function is only translated, and its entry point links and optimises them all in one go.
This reaches into Numba, hence the cap on its version.
"""

from typing import Any

from llvmlite import binding
from numba.core import typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# These look for constructs that bfray's own compiled code does not use.
_NEEDLESS_PASSES = (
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

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if not function.is_declaration and "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")  # It would crowd the round loop's registers.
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
    def add_ir_module(self, module: Any) -> None:
        self._final_module.link_in(binding.parse_assembly(str(module)))

    def finalize(self) -> None:
        module = self._final_module
        own = {function.name for function in module.functions if not function.is_declaration}
        _link_callees(module, self)
        for function in module.functions:
            if not function.is_declaration and function.name not in own:
                function.linkage = "internal"
        passes, builder = self._codegen._module_pass_manager()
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

    library_class: Any = _InnerLibrary

    def compile_extra(self, function: Any) -> Any:
        codegen = self.state.targetctx.codegen()
        self.state.library = self.library_class(codegen, function.__qualname__)
        self.state.flags.no_cfunc_wrapper = True  # Nothing calls these from C.
        self.state.library.enable_object_caching()
        return super().compile_extra(function)

    def define_pipelines(self) -> Any:
        [manager] = super().define_pipelines()
        manager.passes = [step for step in manager.passes if step[0] not in _NEEDLESS_PASSES]
        manager.finalize()
        return [manager]


class EntryPoint(InnerFunction):
    """The pipeline of a function that Python calls, or that is called by its address."""

    library_class = _ProgramLibrary
