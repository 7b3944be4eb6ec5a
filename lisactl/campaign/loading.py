"""Opening a stored campaign."""

from lisactl.campaign.grid import Sweep
from lisactl.campaign.journal import Journal
from lisactl.campaign.monte_carlo import MonteCarlo
from lisactl.support.files import PathLike, as_path


def load_campaign(path: PathLike) -> Sweep | MonteCarlo:
    """A sweep or Monte Carlo campaign, finished or not, by its CSV file or its journal."""
    journal = Journal(as_path(path))
    kind = MonteCarlo if journal.plan.cases else Sweep
    return kind(journal.plan, journal.frame(), journal.table)
