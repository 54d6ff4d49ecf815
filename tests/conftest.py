import os

# Test processes run side by side, so none should spread over the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")

pytest_plugins = ["stale_warnings"]


def pytest_addoption(parser):
    parser.addoption("--all-combinations", action="store_true", help="try every pair of features, and not a sample")
