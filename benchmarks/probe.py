"""The variables of probe.c, in a process into which it was preloaded."""

import ctypes


def collectives():
    """Return how many MPI collectives this rank has called."""
    return ctypes.c_long.in_dll(ctypes.CDLL(None), "probe_collectives").value


def set_delay(seconds):
    """Make every MPI reduction take this much longer."""
    ctypes.c_double.in_dll(ctypes.CDLL(None), "probe_delay").value = seconds
