"""All that knows about XLA: compiling, stored programs, devices and memory."""
