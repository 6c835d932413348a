"""Classic and deep-unfolded beamforming for cell-free MIMO with non-coherent joint transmission.

The names below, and those that `protocol`, `training` and `wmmse` export, are the public API.
"""

# Before torch, which swallows a Ctrl-C that comes while it imports NumPy.
import numpy as _numpy  # noqa: F401

from . import protocol, wmmse
from .evaluation.comparison import evaluate
from .evaluation.report import Report
from .files.description import describe
from .files.layouts.importing import import_channels
from .files.loading import load_problem
from .files.own_formats.problems import save_problem
from .files.own_formats.solutions import load_solution, save_solution
from .iteration.exact_layer import iterate
from .methods import METHODS, solve
from .problem.problem import Problem
from .problem.serving import strongest_aps
from .problem.solution import Solution
from .scenarios.paper import Scenario
from .scenarios.square import SquareScenario
from .scoring.feasibility import make_feasible
from .scoring.rates import rates
from .support.checks import InputError, InputWarning
from .support.version import __version__ as __version__
from .unfolded.checkpoints import load_model, save_model
from .unfolded.controller import Controller, GraphController
from .unfolded.features import Observation
from .unfolded.layer import Layer
from .unfolded.model import UnfoldedModel

__all__ = [
    "METHODS",
    "Controller",
    "GraphController",
    "InputError",
    "InputWarning",
    "Layer",
    "Observation",
    "Problem",
    "Report",
    "Scenario",
    "Solution",
    "SquareScenario",
    "UnfoldedModel",
    "describe",
    "evaluate",
    "import_channels",
    "iterate",
    "load_model",
    "load_problem",
    "load_solution",
    "make_feasible",
    "protocol",
    "rates",
    "save_model",
    "save_problem",
    "save_solution",
    "solve",
    "strongest_aps",
    "wmmse",
]
