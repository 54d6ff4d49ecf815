import os

# Test processes run side by side, so none should spread over the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
