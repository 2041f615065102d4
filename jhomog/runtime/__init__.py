"""The code that deals with the machine: devices, threads, compilation, memory, archives and progress reports."""
