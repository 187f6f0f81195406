from .evaluate import evaluate_results
from .locate import locate_paths
from .run import run_campaign
from .simulate import simulate_campaign
from .snapshot import plot_snapshot
from .studies.reproduce import reproduce_paper

__all__ = [
    "evaluate_results",
    "locate_paths",
    "plot_snapshot",
    "reproduce_paper",
    "run_campaign",
    "simulate_campaign",
]
