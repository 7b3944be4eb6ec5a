"""Loading other projects' packages without their chatter."""

import importlib
import warnings
from typing import Any


def quiet_import(name: str) -> Any:
    """Import a package that warns, on import, about matters that do not concern our users."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return importlib.import_module(name)
