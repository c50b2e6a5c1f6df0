"""How kernels are compiled, chosen and run: on threads, on a device, across ranks."""
