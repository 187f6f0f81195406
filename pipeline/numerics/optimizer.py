"""Numba's compiler with each piece of code optimized and translated once, not at every level.

Numba runs LLVM's whole pipeline thrice on every function, down to its own `np.empty`, makes machine
code of it, and does it all again in each caller. Here callees are only tidied, and the function
that Python calls is optimized with all of them linked in.
"""

from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
from numba.core import codegen, compiler


class _Entry(codegen.JITCodeLibrary):
    """The code of a function that Python calls."""

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if function.name.startswith("_ZN7cpython"):  # it only unpacks the arguments
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.add_refprune_pass()
        passes.run(module, self._builder())

    def _optimize_final_module(self) -> None:
        builder = self._builder()
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)

    def _builder(self) -> Any:
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_interleaving = tuning.slp_vectorization = False
        tuning.loop_vectorization = True
        return llvm.create_pass_builder(self._codegen._tm, tuning)


class _Callee(_Entry):
    """IR that is never handed to the execution engine: its callers take it in."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda name, environment: None)


class CalleeCompiler(compiler.Compiler):
    """For a function that only compiled code calls."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Callee(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


class EntryCompiler(compiler.Compiler):
    """For a function that Python calls. What Numba compiles on its behalf is a callee too."""

    def compile_extra(self, function: Any) -> Any:
        generator = self.state.targetctx.codegen()
        self.state.library = _Entry(generator, function.__qualname__)
        self.state.library.enable_object_caching()
        generator._library_class = _Callee  # under Numba's lock, so that nothing else sees it
        try:
            return super().compile_extra(function)
        finally:
            del generator._library_class
