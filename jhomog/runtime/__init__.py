"""The machine: devices, compilation and memory."""
