"""The simulated RF station: plant, controllers, faults, its IOC and the Monte Carlo study."""
