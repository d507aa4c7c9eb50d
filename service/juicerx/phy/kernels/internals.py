"""All that rests on numba's private classes: our own cache of kernels, and a quicker way to compile their steps.

numba optimises every function and makes machine code of it, and does both again for each caller that links it in. A
step never runs by itself, so only the kernel at the top needs either. That halves the time to compile.

Importing this fails if numba lacks any of what it uses, and `jit` then does without it.
"""

import logging
import pickle
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from juicerx.phy.kernels import cache as disk

log = logging.getLogger("juicerx")

_RELIED_ON = (
    CompileResult._rebuild,
    CompileResult._reduce,
    Compiler.compile_extra,
    JITCodeLibrary._optimize_functions,
    JITCodeLibrary._optimize_final_module,
    JITCodeLibrary._finalize_final_module,
)


def cached(compiled: Any, name: str, sources: str) -> Any:
    """numba's dispatcher, made to keep its compiled forms in our cache."""
    compiled.__class__ = _Kernel
    compiled._cache = _KernelCache(name, sources)
    return compiled


def unfinished(function: Callable[..., Any], options: dict[str, Any], fused: bool) -> Any:
    """A step, which is compiled only as far as LLVM's intermediate form."""
    private: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "forceinline": fused}
    compiled: Any = numba.njit(pipeline_class=_StepCompiler, **options, **private)(function)
    compiled.__class__ = _Step
    return compiled


class _KernelCache:
    """One kernel's compiled forms, behind the methods that numba calls."""

    cache_path = None

    def __init__(self, name: str, sources: str) -> None:
        self.name = name
        self._sources = sources

    def file_name(self, signature: Any) -> str:
        return f"{self.name}-{self._sources}-{disk.digest(disk.target(), str(tuple(signature)))}.kernel"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        if (data := disk.read(self.file_name(signature))) is None:
            return None
        rtsys.initialize(context)
        return CompileResult._rebuild(context, *pickle.loads(data))

    def save_overload(self, signature: Any, result: Any) -> None:
        disk.write(self.file_name(signature), dumps(result._reduce()))
        disk.remove_outdated(self.name, self._sources)


class _Kernel(CPUDispatcher):
    _cache: _KernelCache
    has_reported = False  # for any kernel of this process

    def compile(self, signature: Any) -> Any:
        if signature in self.overloads:
            return super().compile(signature)
        name = self._cache.file_name(signature)
        with global_compiler_lock:
            if disk.read(name):
                return super().compile(signature)
            self._report()
            with disk.claimed(name):
                return super().compile(signature)

    def _report(self) -> None:
        """Once, and as a warning unless the log is set up, since Python shows only those."""
        level = logging.INFO if log.isEnabledFor(logging.INFO) else logging.WARNING
        if not _Kernel.has_reported:
            _Kernel.has_reported = True
            log.log(level, "Compiling kernels, the first time only. That takes a few minutes in all.")
        log.debug("Compiling %s", self._cache.name)


class _UnfinishedLibrary(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    @property
    def codegen(self) -> Any:
        """numba would store the function's Python environment in machine code, of which there is none."""
        return SimpleNamespace(set_env=lambda *_: None)


class _StepCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _UnfinishedLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


class _Step(CPUDispatcher):
    def __call__(self, *_: Any) -> None:
        raise TypeError(f"{self.py_func.__name__} is a step, which only a kernel can call")
