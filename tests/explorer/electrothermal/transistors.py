"""Studies with a transistor model."""

TRANSISTOR = {"model": "hbt", "vce": "4 V", "ic": "10 mA", "j0": "0.1 mA/um2", "vbe0": "1.35 V"}
TRANSISTOR |= {"phi": "1.1 mV/K", "beta": 100, "emitter_ballast": "1 ohm", "base_ballast": "50 ohm"}
ANGELOV = {"model": "hemt", "vgs": "-1 V", "vds": "6 V", "ipk": "0.2 A/mm", "vpk": "-1.2 V"}
