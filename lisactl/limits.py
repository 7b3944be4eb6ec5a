"""Sizes past which input is refused at once. Each is well above real use."""

DESIGN_BYTES = 2**24  # room for 16 state spaces of the highest order
EXTENDS_DEPTH = 32
CONTROLLER_ORDER = 200
CONTROLLER_BYTES = 2**26
NOTCHES = 15
RESONANCES = 100
THRUSTERS = 64
MODES = 32
SENSOR_DELAY_SAMPLES = 64  # each sample is a state of every sensor of that kind
ORBIT_BYTES = 2**28  # of an HDF5 file's states
OEM_BYTES = 2**31  # unpacked; eleven years at steps of 60 s are half of it
INJECTION_BYTES = 2**28
CAMPAIGN_POINTS = 1_000_000
DELAY_SAMPLES = 10_000
SAMPLED_SYSTEM_DELAY_SAMPLES = 200  # each sample of delay is 16 states of a sampled StateSpace
SIMULATION_STEPS = 10**11
SUBSTEPS = 1024
