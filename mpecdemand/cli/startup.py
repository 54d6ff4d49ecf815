"""Loading the commands quickly, in a process that runs nothing else."""

import gc
import importlib
import sys
from types import ModuleType

# Pyomo imports these for its users' convenience. SciPy still loads each one if it is ever used.
NOT_NEEDED = ("scipy.stats", "scipy.integrate", "scipy.spatial")


def load_quickly(module: str) -> None:
    stand_ins = {name: ModuleType(name) for name in NOT_NEEDED if name not in sys.modules}
    gc.disable()  # Modules live as long as the process, so searching them for garbage is wasted.
    try:
        sys.modules.update(stand_ins)
        try:
            importlib.import_module("scipy")
            importlib.import_module("pyomo.common.dependencies")
        finally:
            for name in stand_ins:
                del sys.modules[name]
        importlib.import_module(module)
        gc.freeze()
    finally:
        gc.enable()
