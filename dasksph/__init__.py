"""Tests of uniformity on the circle, the sphere and the hypersphere, at any scale.

The names in `__all__` and the command line are the whole public interface. Modules load at
their first use, which keeps `dasksph --help` and the start of workers quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dasksph.version import __version__ as __version__

if TYPE_CHECKING:
    from dasksph.calibration import Calibration, CalibrationRow, calibrate, critical_values
    from dasksph.coordinates import from_angles, from_lonlat, from_orbits
    from dasksph.critical import CriticalValue
    from dasksph.errors import DasksphWarning, InputError, JobError
    from dasksph.findings import Dipole
    from dasksph.inspection import info
    from dasksph.mathematics import (
        alternative_cdf,
        cap_intersection,
        gegenbauer_coefficients,
        kernel,
        null_distribution,
        projected_test,
        projected_uniform,
        sobolev_test,
        sobolev_weights,
    )
    from dasksph.planning import Plan
    from dasksph.power import Power, power_study
    from dasksph.report.curves import plot_alternatives, plot_kernels, plot_power
    from dasksph.results import Result, Results
    from dasksph.samples import IngestResult, ingest, read_sample
    from dasksph.simulation import (
        NullReplicates,
        SimulateResult,
        random_sample,
        simulate,
        simulate_null,
    )
    from dasksph.uniformity import uniformity_test, uniformity_tests

_EXPORTS = {
    "calibration": ["Calibration", "CalibrationRow", "calibrate", "critical_values"],
    "coordinates": ["from_angles", "from_lonlat", "from_orbits"],
    "critical": ["CriticalValue"],
    "errors": ["DasksphWarning", "InputError", "JobError"],
    "findings": ["Dipole"],
    "inspection": ["info"],
    "mathematics": [
        "alternative_cdf",
        "cap_intersection",
        "gegenbauer_coefficients",
        "kernel",
        "null_distribution",
        "projected_test",
        "projected_uniform",
        "sobolev_test",
        "sobolev_weights",
    ],
    "planning": ["Plan"],
    "power": ["Power", "power_study"],
    "report.curves": ["plot_alternatives", "plot_kernels", "plot_power"],
    "results": ["Result", "Results"],
    "samples": ["IngestResult", "ingest", "read_sample"],
    "simulation": [
        "NullReplicates",
        "SimulateResult",
        "random_sample",
        "simulate",
        "simulate_null",
    ],
    "uniformity": ["uniformity_test", "uniformity_tests"],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

__all__ = [
    "Calibration",
    "CalibrationRow",
    "CriticalValue",
    "DasksphWarning",
    "Dipole",
    "IngestResult",
    "InputError",
    "JobError",
    "NullReplicates",
    "Plan",
    "Power",
    "Result",
    "Results",
    "SimulateResult",
    "alternative_cdf",
    "calibrate",
    "cap_intersection",
    "critical_values",
    "from_angles",
    "from_lonlat",
    "from_orbits",
    "gegenbauer_coefficients",
    "info",
    "ingest",
    "kernel",
    "null_distribution",
    "plot_alternatives",
    "plot_kernels",
    "plot_power",
    "power_study",
    "projected_test",
    "projected_uniform",
    "random_sample",
    "read_sample",
    "simulate",
    "simulate_null",
    "sobolev_test",
    "sobolev_weights",
    "uniformity_test",
    "uniformity_tests",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dasksph' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"dasksph.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
