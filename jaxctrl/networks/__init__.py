"""Control of networks: systems from graphs, energy tables, node metrics and choice of drivers."""

from jaxctrl.networks._allocation import OptimizedDrivers, optimize_drivers
from jaxctrl.networks._energies import transition_energies
from jaxctrl.networks._metrics import average_controllability, modal_controllability
from jaxctrl.networks._selection import select_drivers
from jaxctrl.networks._system import system

__all__ = [
    "OptimizedDrivers",
    "average_controllability",
    "modal_controllability",
    "optimize_drivers",
    "select_drivers",
    "system",
    "transition_energies",
]
