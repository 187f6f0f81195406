"""Numba's compiler with each piece of code optimized and translated once, not at every level.

Numba runs LLVM's whole pipeline thrice on every function, down to its own `np.empty`, makes machine
code of it, and does it all again in each caller. Here callees are only tidied, and the function
that Python calls is optimized with all of them linked in.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba.core import base, cgutils, codegen, compiler, pythonapi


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


class _Boxing(pythonapi.PythonAPI):
    """Numba unpickles the class of every array that it returns. This does so once."""

    def nrt_adapt_ndarray_to_python(self, kind: Any, array: Any, dtype: Any) -> Any:
        builder, unpickle = self.builder, self.unserialize
        kept = cgutils.add_global_variable(
            builder.module, self.pyobj, builder.module.get_unique_name(".class")
        )
        kept.linkage, kept.initializer = "internal", ir.Constant(self.pyobj, None)

        def once(pickled: Any) -> Any:
            with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(kept))):
                builder.store(unpickle(pickled), kept)
            return builder.load(kept)

        with _patched(self, "unserialize", once):
            return super().nrt_adapt_ndarray_to_python(kind, array, dtype)


@contextmanager
def _patched(owner: Any, name: str, value: Any) -> Iterator[None]:
    """`owner` with an attribute of its own in the place of its class's."""
    earlier = vars(owner).get(name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        delattr(owner, name) if earlier is None else setattr(owner, name, earlier)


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
        # Under Numba's lock, so that nothing else sees these.
        with _patched(generator, "_library_class", _Callee), _patched(base, "PythonAPI", _Boxing):
            return super().compile_extra(function)
