"""The PETSc functions that petsc4py does not wrap. Each does nothing if its symbol is absent."""

import atexit
import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

_petsc = ctypes.PyDLL(PETSc.__file__)
_Handle = ctypes.c_void_p
_Int: Any = np.ctypeslib.as_ctypes_type(PETSc.IntType)
_Real: Any = np.ctypeslib.as_ctypes_type(PETSc.RealType)

_Norm, _Side = PETSc.KSP.NormType, PETSc.PC.Side
_GMRES_NORMS = {
    (_Norm.PRECONDITIONED, _Side.LEFT): 4,
    (_Norm.UNPRECONDITIONED, _Side.RIGHT): 3,
    (_Norm.PRECONDITIONED, _Side.SYMMETRIC): 2,
    (_Norm.NONE, _Side.RIGHT): 1,
    (_Norm.NONE, _Side.LEFT): 1,
}

# For each KSP handle, the functions that set and get a setting by its keyword.
_listeners: dict[int, tuple[Callable[[str, Any], None], Callable[[str], Any]]] = {}


def _call(name: str, *arguments: Any) -> bool:
    function = getattr(_petsc, name, None)
    return function is not None and function(*arguments) == 0


def support_norms(ksp: PETSc.KSP, right_only: bool) -> None:
    """Advertise the norms and sides of KSPGMRES, or of KSPFGMRES, with the same priorities."""
    for norm in _Norm.NONE, _Norm.PRECONDITIONED, _Norm.UNPRECONDITIONED:
        for side in _Side.LEFT, _Side.RIGHT, _Side.SYMMETRIC:
            priority = 0 if right_only and side != _Side.RIGHT else _GMRES_NORMS.get((norm, side))
            _call("KSPSetSupportedNorm", _Handle(ksp.handle), norm, side, _Int(priority or 0))


def pc_failed(pc: PETSc.PC) -> bool:
    """Tell whether the preconditioner has failed on this rank."""
    reason = ctypes.c_int(0)
    _call("PCGetFailedReason", _Handle(pc.handle), ctypes.byref(reason))
    return reason.value != 0


def has_default_test(ksp: PETSc.KSP) -> bool:
    """Tell whether the convergence test is ``KSPConvergedDefault``."""
    test = _Handle()
    _call("KSPGetConvergenceTest", _Handle(ksp.handle), ctypes.byref(test), None, None)
    default = getattr(_petsc, "KSPConvergedDefault", None)
    return default is not None and test.value == ctypes.cast(default, _Handle).value


def _setter(key: str, kind: Any) -> Any:
    def set_value(handle: int, value: Any) -> int:
        try:
            _listeners[handle][0](key, value)
        except ValueError:
            return 63  # PETSC_ERR_ARG_OUTOFRANGE
        return 0

    return ctypes.CFUNCTYPE(ctypes.c_int, _Handle, kind)(set_value)


def _get_restart(handle: int, restart: Any) -> int:
    restart[0] = _listeners[handle][1]("restart")
    return 0


_CALLBACKS = {
    b"KSPGMRESSetRestart_C": _setter("restart", _Int),
    b"KSPGMRESSetBreakdownTolerance_C": _setter("breakdown_tolerance", _Real),
    b"KSPGMRESGetRestart_C": ctypes.CFUNCTYPE(ctypes.c_int, _Handle, ctypes.POINTER(_Int))(
        _get_restart
    ),
}


def listen(ksp: PETSc.KSP, put: Callable[[str, Any], None], get: Callable[[str], Any]) -> None:
    """Route ``KSPGMRESSetRestart`` and its kin to `put` and `get`."""
    _listeners[ksp.handle] = put, get
    for name, callback in _CALLBACKS.items():
        _call("PetscObjectComposeFunction_Private", _Handle(ksp.handle), name, callback)


def stop_listening(ksp: PETSc.KSP) -> None:
    """Undo `listen`."""
    for name in _CALLBACKS:
        _call("PetscObjectComposeFunction_Private", _Handle(ksp.handle), name, None)
    _listeners.pop(ksp.handle, None)


@atexit.register
def _detach_all() -> None:
    """Turn the KSPs that are still alive into KSPGMRES, which frees their contexts.

    PetscFinalize resets and destroys them after Python has shut down, and older petsc4py then
    crashes on any Python KSP.
    """
    while _listeners and not PETSc.Sys.isFinalized():
        _call("KSPSetType", _Handle(_listeners.popitem()[0]), b"gmres")
