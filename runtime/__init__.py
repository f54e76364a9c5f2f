"""What kernels stand on: compiling, threads, atomics, vectors, BLAS, hashing, memory, array checks and errors."""
