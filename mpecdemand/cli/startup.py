"""Shortcuts that load the package sooner. They change the whole process, so only the command may take them."""

import gc
import importlib
import sys
from types import ModuleType

# Pyomo imports these for its users' convenience, and most estimates need none. SciPy still loads one if it is used.
NOT_NEEDED = ("scipy.stats", "scipy.integrate", "scipy.spatial")


def load_quickly(module: str) -> None:
    """Import a module by name, with the garbage collector paused and without the parts of SciPy in `NOT_NEEDED`."""
    gc.disable()  # Modules live as long as the process, so searching them for garbage is wasted.
    try:
        _load_pyomos_dependencies()
        importlib.import_module(module)
        gc.freeze()  # Later collections then skip them too.
    finally:
        gc.enable()


def _load_pyomos_dependencies() -> None:
    """Let Pyomo look for SciPy while empty modules stand in for `NOT_NEEDED`, and then take those away again."""
    stand_ins = {name: ModuleType(name) for name in NOT_NEEDED if name not in sys.modules}
    sys.modules.update(stand_ins)
    try:
        importlib.import_module("scipy")
        importlib.import_module("pyomo.common.dependencies")
    finally:
        for name in stand_ins:
            del sys.modules[name]
