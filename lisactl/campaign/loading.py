"""Opening a stored campaign."""

from lisactl.campaign.grid import Sweep
from lisactl.campaign.journal import Journal
from lisactl.campaign.monte_carlo import MonteCarlo
from lisactl.campaign.releases import Releases
from lisactl.support.files import PathLike, as_path


def load_campaign(path: PathLike) -> Sweep | MonteCarlo | Releases:
    """A campaign of any kind, finished or not, by its CSV file or its journal."""
    journal = Journal(as_path(path))
    if journal.plan.release:
        return Releases(journal.plan, journal.frame(), journal.table)
    kind = MonteCarlo if journal.plan.cases else Sweep
    return kind(journal.plan, journal.frame(), journal.table)
