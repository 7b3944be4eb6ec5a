"""Opening a stored campaign."""

from pathlib import Path

from lisactl.campaign.grid import Sweep
from lisactl.campaign.journal import Journal
from lisactl.campaign.monte_carlo import MonteCarlo
from lisactl.support.files import PathLike


def load_campaign(path: PathLike) -> Sweep | MonteCarlo:
    """A sweep or Monte Carlo campaign, finished or not, by its CSV file or its journal."""
    journal = Journal(Path(path).expanduser())
    kind = MonteCarlo if journal.plan.cases else Sweep
    return kind(journal.plan, journal.frame(), journal.table)
