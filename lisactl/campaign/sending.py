"""What a cluster is sent, and whether it can take it."""

from __future__ import annotations

import contextlib
import site
import sys
import sysconfig
from types import ModuleType
from typing import TYPE_CHECKING

from lisactl.campaign.evaluation import Job
from lisactl.errors import CampaignError
from lisactl.version import __version__

if TYPE_CHECKING:
    from distributed import Client


def packed_job(job: Job, with_own_modules: bool) -> bytes:
    """Workers elsewhere lack the user's modules, so what the function uses of those goes along."""
    import cloudpickle

    if job.function is None:
        return bytes(cloudpickle.dumps(job))
    if with_own_modules:
        # If that fails, it goes by its name, for workers that can import it.
        with contextlib.suppress(Exception), contextlib.ExitStack() as stack:
            for module in _own_modules():
                if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                    cloudpickle.register_pickle_by_value(module)
                    stack.callback(cloudpickle.unregister_pickle_by_value, module)
            return bytes(cloudpickle.dumps(job))
    try:
        return bytes(cloudpickle.dumps(job))
    except Exception as error:  # an object may refuse with any type
        raise CampaignError(
            f"The function cannot be sent to workers ({error}). Have it make its systems "
            "from the design."
        ) from None


def _own_modules() -> list[ModuleType]:
    """Those that are loaded from Python files, and not installed."""
    installed = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
    found = []
    for name, module in list(sys.modules.items()):
        about = vars(module) if type(module) is ModuleType else {}
        file = str(about.get("__file__"))
        is_own = file.endswith(".py") and not file.startswith(installed)
        if is_own and about["__name__"] == name and name.partition(".")[0] != "lisactl":
            found.append(module)
    return found


def require_same_versions(client: Client) -> None:
    """Code is sent compiled, so Python must agree but for its patch."""
    ours = f"Python {sys.version_info.major}.{sys.version_info.minor} and lisactl {__version__}"
    for address, about in client.get_versions(packages=["lisactl"])["workers"].items():
        python = ".".join(about["host"]["python"].split(".")[:2])
        theirs = f"Python {python} and lisactl {about['packages'].get('lisactl') or 'missing'}"
        if theirs != ours:
            raise CampaignError(
                f"The worker at {address} has {theirs}, and this machine has {ours}. They must be "
                "the same."
            )
