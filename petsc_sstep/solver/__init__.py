"""GMRES itself. Start at `solve.py`, then `cycle.py`."""
