"""The step of buoyant flow, coupled to the heat."""
