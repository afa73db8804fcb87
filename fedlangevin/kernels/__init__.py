"""C++ for a CPU, built on first use. Without a compiler, torch does the same work more slowly."""
