"""IR to machine code for this processor."""

import ctypes
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache, wraps
from typing import Any, ParamSpec, TypeVar

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from epiplume.cache import cached
from epiplume.jit.ir import F64, I64, PTR, Function, Module
from epiplume.lazy import collector_paused

P = ParamSpec("P")
T = TypeVar("T")

_C_TYPES: dict[str, Any] = {F64: ctypes.c_double, I64: ctypes.c_int64, PTR: ctypes.c_void_p}


@dataclass(frozen=True)
class Host:
    triple: str
    cpu: str
    features: str

    @property
    def x86(self) -> bool:
        return self.triple.startswith("x86_64")

    def has(self, feature: str) -> bool:
        return f"+{feature}" in self.features.split(",")

    @property
    def width(self) -> int:
        """Floats in one vector register."""
        return 8 if self.has("avx512f") else 4 if self.has("avx") else 2


@cache
def host() -> Host:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on some systems; the processor's name then decides
        features = ""
    return Host(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def new_module(lanes: int) -> Module:
    return Module(lanes, host().x86)


def new_function(lanes: int, pointers: str, integers: str = "") -> Function:
    """The entry point of a new module, with these arguments in this order."""
    kinds = dict.fromkeys(pointers.split(), PTR) | dict.fromkeys(integers.split(), I64)
    return new_module(lanes).function("entry", **kinds)


def compiled_once(build: Callable[P, T]) -> Callable[P, T]:
    """Keeps recent kernels, and lets threads that need the same one wait for one compilation."""
    remembered: Any = lru_cache(maxsize=128)(build)
    lock = threading.RLock()

    @wraps(build)
    def locked(*args: P.args, **kwargs: P.kwargs) -> T:
        with lock, collector_paused():
            result: T = remembered(*args, **kwargs)
            return result

    locked.cache_info, locked.cache_clear = remembered.cache_info, remembered.cache_clear  # type: ignore[attr-defined]
    return locked


class Native:
    """A module's entry point. The call releases the GIL."""

    def __init__(self, module: Module) -> None:
        entry, target, text = next(iter(module.functions.values())), host(), module.text()
        machine = llvm.Target.from_triple(target.triple).create_target_machine(
            cpu=target.cpu, features=target.features, opt=1, jit=True
        )
        key = llvmlite.__version__, str(llvm.llvm_version_info), str(target), text
        code = cached(lambda: _compile(text, machine), *key)
        self._engine = llvm.create_mcjit_compiler(_parsed("", machine), machine)  # owns the code
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        signature = ctypes.CFUNCTYPE(None, *(_C_TYPES[arg.kind] for arg in entry.args.values()))
        self.address = self._engine.get_function_address(entry.name)
        self._call = signature(self.address)
        self._names = list(entry.args)
        self.lanes = module.lanes

    def __call__(self, *first: Any, **others: Any) -> None:
        values = (*first, *(others[name] for name in self._names[len(first) :]))
        self._call(*(x.ctypes.data if isinstance(x, np.ndarray) else x for x in values))


def _parsed(text: str, machine: Any) -> Any:
    code = llvm.parse_assembly(text)
    code.triple, code.data_layout = host().triple, str(machine.target_data)
    return code


def _compile(text: str, machine: Any) -> bytes:
    code = _parsed(text, machine)
    code.verify()
    # The IR is already vectorised and unrolled, so the standard pipelines only cost time.
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_simplify_cfg_pass()
    passes.run(code, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(1)))
    return bytes(machine.emit_object(code))
