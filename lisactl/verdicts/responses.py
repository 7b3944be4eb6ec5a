"""Requirements on closed-loop responses: masks on a magnitude, and the multi-loop disk margin."""

import numpy as np

from lisactl.design.specification import TransferMask, margin_ratio
from lisactl.dfacs.model import LoopModel
from lisactl.errors import DesignError
from lisactl.frequency.densities import decade_maxima, mask_curve
from lisactl.frequency.multiloop import multiloop_margins
from lisactl.numerics.maxima import refined_maxima
from lisactl.support import plotting
from lisactl.support.arrays import Array
from lisactl.verdicts.requirement import Requirement, new_requirement


def response_requirements(model: LoopModel) -> list[Requirement]:
    """The requirements under `requirements.multi_loop` and `requirements.transfers`."""
    specification = model.design.requirements
    least_disk = specification.multi_loop.disk_margin
    requirements = [_disk_requirement(model, least_disk)] if least_disk else []
    return requirements + [
        _transfer_requirement(model, name, mask) for name, mask in specification.transfers.items()
    ]


def _disk_requirement(model: LoopModel, minimum: float) -> Requirement:
    """The lesser of the disk margins at the plant's input and output. It is a lower bound."""
    disks = multiloop_margins(model)
    place, disk = min(disks.items(), key=lambda pair: pair[1].size)
    return new_requirement(
        "multi_loop",
        quantity="disk_margin",
        value=disk.size,
        limit=minimum,
        unit="",
        ratio=margin_ratio(disk.size, minimum),
        frequency=disk.frequency,
        remark=f"It is least at the plant's {place}.",
        branches=tuple(margin_ratio(each.size, minimum) for each in disks.values()),
    )


def transfer_grid(model: LoopModel, name: str, mask: TransferMask) -> Array:
    """Frequencies in Hz over a mask's band, up to the Nyquist frequency, that resolve each pole."""
    (low, high), nyquist = mask.band, model.design.dfacs.rate / 2
    if low >= nyquist:
        raise DesignError(f"requirements.transfers.{name}.band: it lies above half of dfacs.rate.")
    return model.band_grid(low, min(high, nyquist))


def _transfer_requirement(model: LoopModel, name: str, mask: TransferMask) -> Requirement:
    """The maximum of |response| / mask over the mask's band, in the sampled loop."""

    def ratios_at(frequencies: Array) -> Array:
        response = model.response([mask.source], [mask.to], frequencies)[:, 0]
        return np.abs(response) / mask_curve(mask, frequencies)[:, None]

    frequencies = transfer_grid(model, name, mask)
    samples = ratios_at(frequencies)
    (ratio,), (frequency,) = refined_maxima(ratios_at, frequencies, samples)
    samples[np.abs(frequencies - frequency).argmin()] = ratio
    limit, units = float(mask_curve(mask, np.array([frequency]))[0]), model.signals.units
    return new_requirement(
        "transfers",
        name,
        value=float(ratio * limit),
        limit=limit,
        unit=plotting.unit_ratio(units[mask.to], units[mask.source]),
        ratio=float(ratio),
        frequency=float(frequency),
        by_decade=decade_maxima(frequencies, samples[:, 0]),
    )
