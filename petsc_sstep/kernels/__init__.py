"""The small algebra, and the sources of every compiled kernel."""
