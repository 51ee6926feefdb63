"""What is asked: the problem, its cost and its ground. This needs no compiler and no MPI."""
