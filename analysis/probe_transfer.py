"""How much of a drag-free guidance reaches a suspended axis? Predict it, then measure it."""

from common import options, save

import lisactl

asked = options(__doc__)
closed = lisactl.close_loop(lisactl.load_design("realistic"))
print("Predicted at 5 mHz:", abs(closed.response("guidance_x1", "y1", 5e-3)[0]))

measured = lisactl.probe(closed, "guidance_x1", "y1", [5e-3, 5e-2] if asked.quick else None)
print(measured)
save(measured.plot(), asked.out / "probe.png")
