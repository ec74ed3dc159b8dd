"""Model and draws in, trajectories out."""

from epiplume.engine.settings import ODE_SOLVERS, SOLVERS, Numerics, Settings, choose_settings
from epiplume.engine.simulate import Simulator
from epiplume.engine.workspace import Status
