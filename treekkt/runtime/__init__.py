"""What kernels stand on: compiling, threads, atomics, vectors, hashing, memory, array checks and errors."""
