"""Monte Carlo of mechanism and estimator. The product's only seeded noise is here."""

from fedab.simulation.records import Simulation
from fedab.simulation.run import simulate

__all__ = ["Simulation", "simulate"]
