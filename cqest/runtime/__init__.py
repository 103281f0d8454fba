"""What any work needs: its deadline, memory and threads, progress, compiled kernels and text files."""
