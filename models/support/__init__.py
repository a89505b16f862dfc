"""What the problems share: their command line, pictures, readers, solvers and exact values."""
