"""The one way in which this package compiles a loop, and keeps its machine code.

Numba's own cache goes by the time and the folder of one source file, trusts what it reads, and
shares an index between processes. Here each specialization is one checked file, named after all
that the code was compiled from. Numba's internals are used in this package only.
"""

import hashlib
import inspect
import os
import pickle
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, TypeVar, cast

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core import caching, compiler, event, serialize
from numba.core.runtime import rtsys
from numba.misc.appdirs import AppDirs

from . import simd
from .optimizer import CalleeCompiler, EntryCompiler

config: Any = numba.config  # its fields are made at run time
Function = TypeVar("Function", bound=Callable[..., object])

# No fast math: each caller holds its own optimized copy of a function, and the order of loading
# decides which copy runs. Only with exact arithmetic do they all give the same bits.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "pipeline_class": EntryCompiler}
_UNCOUNTED = _OPTIONS | {"no_rewrites": True, "_nrt": False}
_LIBRARIES = {"numba", "numpy", "scipy", *sys.stdlib_module_names}  # known by their versions
_TOOLS = (simd.__name__, EntryCompiler.__module__)  # all machine code depends on their text
_STORAGE = 3  # raise it when `_stored` changes
_DIGEST = hashlib.sha256().digest_size
_OUTDATED = 30 * 86400  # s; another version's machine code is deleted at this age


def compiled(function: Function) -> Function:
    """Compile `function` at its first call, and keep the machine code on disk where possible."""
    return _cached(function, _OPTIONS)


def kernel(function: Function) -> Function:
    """`compiled` without reference counting, for loops that allocate no array."""
    return _cached(function, _UNCOUNTED)


def _cached(function: Function, options: dict[str, Any]) -> Function:
    dispatcher: Any = numba.njit(**options)(function)
    if numba.extending.is_jitted(dispatcher):  # not with NUMBA_DISABLE_JIT
        cast(Any, dispatcher)._cache = _MachineCode(dispatcher)
        _give_callers_a_twin(dispatcher, options)
    return cast(Function, dispatcher)


def _give_callers_a_twin(dispatcher: Any, options: dict[str, Any]) -> None:
    """Compiled callers need neither a wrapper for Python nor machine code, a third of the work."""
    lean: Any = options | {"no_cpython_wrapper": True, "pipeline_class": CalleeCompiler}
    twin: Any = cache(lambda: numba.njit(**lean)(dispatcher.py_func))

    def template(arguments: Any, named: Any) -> Any:
        # A constant argument would else be compiled as a case of its own.
        return twin().get_call_template([*map(numba.types.unliteral, arguments)], named)

    dispatcher.get_call_template = template
    dispatcher.get_overload = lambda signature: twin().get_overload(signature)


@contextmanager
def loading_seconds() -> Iterator[list[float]]:
    """A list that afterwards holds the time spent on compiling and on loading machine code."""
    seconds: list[float] = []
    with event.install_timer("numba:compiler_lock", seconds.append):
        yield seconds


@contextmanager
def first_compilation(announce: Callable[[], object]) -> Iterator[None]:
    """Call `announce` when this process starts to compile; at once if nothing is compiled yet."""
    once = cache(announce)

    class Listener(event.Listener):
        def on_start(self, _: object) -> None:
            once()

        def on_end(self, _: object) -> None:
            pass

    if nothing_stored():
        once()  # workers may be the ones that do it
    with event.install_listener("numba:compile", Listener()):
        yield


def nothing_stored() -> bool:
    """Whether no machine code is on disk, as after an installation."""
    return not any(next(f.glob("*.code"), None) for f in _folders() if os.path.isdir(f))


def can_store() -> bool:
    """Whether what one process compiles can reach the others."""
    for folder in [] if config.DISABLE_JIT else _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return True
    return False


class _MachineCode(caching.NullCache):
    """The cache of one function. What cannot be read is compiled; what cannot be saved is not."""

    def __init__(self, dispatcher: Any) -> None:
        self.dispatcher = dispatcher
        self.name = f"{dispatcher.py_func.__module__.rpartition('.')[2]}.{dispatcher.__name__}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        name = self._file_name(signature, context.codegen())
        for folder in _folders():
            with suppress(OSError):
                content = (folder / name).read_bytes()
                payload = content[_DIGEST:]
                if _seal(name, payload) == content[:_DIGEST]:
                    return _loaded(context, *pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # it holds addresses of this process
            return
        name = self._file_name(signature, result.codegen)
        payload = serialize.dumps(_stored(result._reduce()))
        for folder in _folders():
            draft = folder / f"{uuid.uuid4().hex}.tmp"
            try:
                folder.mkdir(parents=True, exist_ok=True)
                draft.write_bytes(_seal(name, payload) + payload)
                os.replace(draft, folder / name)
            except OSError:
                with suppress(OSError):
                    draft.unlink()
            else:
                return self._delete_outdated(folder, name)

    def _file_name(self, signature: Any, codegen: Any) -> str:
        versions = (sys.version_info[:2], numba.__version__, np.__version__, *map(_source, _TOOLS))
        switches = (config.BOUNDSCHECK, config.OPT, config.LOOP_VECTORIZE, config.SLP_VECTORIZE)
        code = _digest(_STORAGE, versions, _fingerprint(self.dispatcher))
        case = _digest(codegen.magic_tuple(), switches, _describe_type(signature))
        return f"{self.name}-{code}-{case}.code"

    def _delete_outdated(self, folder: Path, current: str) -> None:
        for file in folder.glob(f"{self.name}-*.code"):
            if not file.name.startswith(current.rpartition("-")[0]):
                with suppress(OSError):
                    if time.time() - file.stat().st_mtime > _OUTDATED:
                        file.unlink()


def _stored(reduced: tuple[Any, ...]) -> tuple[Any, ...]:
    """The arguments of `_loaded`: what Numba stores, with symbols in the place of the bitcode."""
    (name, kind, (machine_code, bitcode)), *rest, _ = reduced  # callees have no environments
    module, defined, external = llvm.parse_bitcode(bitcode), set[str](), set[str]()
    for symbol in (*module.functions, *module.global_variables):
        if not symbol.name.startswith("llvm."):
            (external if symbol.is_declaration else defined).add(symbol.name)
    library = (name, kind, (machine_code, llvm.parse_assembly("").as_bitcode()))
    return (library, *rest, ()), defined, external


def _loaded(context: Any, reduced: tuple[Any, ...], defined: set[str], external: set[str]) -> Any:
    """A function ready to call, without what only compiling needs: that takes most of a second."""
    rtsys.initialize(context)
    engine = context.codegen()._engine
    if not all(engine.is_symbol_defined(s) or llvm.address_of_symbol(s) for s in external):
        context.refresh()  # imports all of Numba, which registers them
    engine._defined_symbols |= defined
    return compiler.CompileResult._rebuild(context, *reduced)


def _folders() -> list[Path]:
    """Where machine code is kept, in order of preference."""
    if config.CACHE_DIR:
        return [Path(config.CACHE_DIR, "beamtrack")]
    return [Path(__file__).parent / "__pycache__", Path(AppDirs("beamtrack", False).user_cache_dir)]


def _seal(name: str, payload: bytes) -> bytes:
    return hashlib.sha256(name.encode() + payload).digest()


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@cache
def _fingerprint(dispatcher: Any) -> str:
    """A digest of a function, of every function that it can call, and of their constants."""
    found, parts = [dispatcher], []
    for each in found:  # grows as callees turn up
        description, callees = _describe_function(each)
        parts.append(description)
        found += [callee for callee in callees if callee not in found]
    return _digest(parts)


@cache
def _describe_function(dispatcher: Any) -> tuple[str, list[Any]]:
    """A digest of one function's instructions and the values it freezes, and whom it calls."""
    function, callees = dispatcher.py_func, dict[Any, None]()
    codes = list(_nested(function.__code__))
    names = list(dict.fromkeys(name for code in codes for name in code.co_names))

    def members(scope: dict[str, Any], within: tuple[ModuleType, ...]) -> object:
        return [(name, describe(scope[name], within)) for name in names if name in scope]

    def describe(value: Any, within: tuple[ModuleType, ...] = ()) -> object:
        if numba.extending.is_jitted(value):
            callees[value] = None
            return value.py_func.__module__, value.py_func.__qualname__
        if isinstance(value, ModuleType):
            known = value.__name__.partition(".")[0] in _LIBRARIES or value in within
            return value.__name__ if known else members(vars(value), (*within, value))
        if isinstance(value, np.ndarray):
            return value.dtype, value.shape, hashlib.sha256(value.tobytes()).digest()
        if isinstance(value, tuple):
            return getattr(value, "_fields", ()), [describe(item) for item in value]
        if isinstance(value, frozenset):
            return sorted(map(repr, value))
        if isinstance(value, type) and issubclass(value, tuple):
            return getattr(value, "_fields", ()), getattr(value, "_field_defaults", ())
        if isinstance(value, int | float | complex | str | bytes | np.generic | np.dtype | None):
            return repr(value)
        name = getattr(value, "__name__", type(value).__name__)
        return name, _source(getattr(value, "__module__", None) or "builtins")

    instructions = [
        (code.co_code, code.co_names, code.co_varnames, code.co_exceptiontable) for code in codes
    ]
    constants = [describe(value) for code in codes for value in code.co_consts]
    if function.__doc__ is not None:
        constants.pop(0)
    cells = tuple(cell.cell_contents for cell in function.__closure__ or ())
    frozen = members(function.__globals__, ()), describe((function.__defaults__, cells))
    options = sorted(dispatcher.targetoptions.items())
    identity = function.__module__, function.__qualname__
    return _digest(identity, instructions, constants, frozen, options), list(callees)


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _describe_type(kind: Any) -> object:
    """Numba's name of a type, with the fields of named tuples, which that name leaves out."""
    if isinstance(kind, tuple | numba.types.BaseTuple):
        fields = getattr(kind, "fields", ())
        return type(kind).__name__, fields, [_describe_type(member) for member in cast(Any, kind)]
    return str(kind)


@cache
def _source(module: str) -> str:
    """A digest of a module's text, which stands for whatever else it defines."""
    if module.partition(".")[0] not in _LIBRARIES:
        with suppress(OSError, TypeError, KeyError):  # installed without its source
            return _digest(inspect.getsource(sys.modules[module]))
    return module
