from .evaluate import evaluate_results, evaluate_runs
from .follow import follow_campaign
from .locate import locate_paths
from .plan import plan_site
from .run import run_campaign
from .simulate import simulate_campaign
from .snapshot import plot_snapshot
from .studies.reproduce import reproduce_paper

__all__ = [
    "evaluate_results",
    "evaluate_runs",
    "follow_campaign",
    "locate_paths",
    "plan_site",
    "plot_snapshot",
    "reproduce_paper",
    "run_campaign",
    "simulate_campaign",
]
