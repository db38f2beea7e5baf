"""From a ConcreteModel to callbacks, and one adapter for each solver."""
