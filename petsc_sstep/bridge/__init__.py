"""What petsc4py lacks, and what a host program expects of a library."""
