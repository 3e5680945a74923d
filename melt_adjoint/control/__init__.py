"""Choose the flux: costs, actuators, optimisers, and the time loop."""
