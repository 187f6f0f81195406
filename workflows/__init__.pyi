from .evaluate import evaluate_results
from .locate import locate_paths
from .run import run_campaign
from .simulate import simulate_campaign
from .studies.reproduce import reproduce_paper

__all__ = [
    "evaluate_results",
    "locate_paths",
    "reproduce_paper",
    "run_campaign",
    "simulate_campaign",
]
