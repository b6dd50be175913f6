"""Whatever acts through `predict`, and how it is scored. Importing this loads no torch."""

from eh_aoi_env.agents.learned import Learned
from eh_aoi_env.agents.loading import load_agent
from eh_aoi_env.agents.reference import ReferenceAgent, reference_agent
from eh_aoi_env.agents.scoring.comparison import Comparison, compare
from eh_aoi_env.agents.scoring.evaluation import evaluate
from eh_aoi_env.agents.scoring.recorder import Recorder
from eh_aoi_env.agents.scoring.report import Report
from eh_aoi_env.agents.scoring.stalls import StallWarning
from eh_aoi_env.agents.tabulating import tabulate
from eh_aoi_env.agents.training.loop import resume, train

__all__ = [
    "Comparison",
    "Learned",
    "Recorder",
    "ReferenceAgent",
    "Report",
    "StallWarning",
    "compare",
    "evaluate",
    "load_agent",
    "reference_agent",
    "resume",
    "tabulate",
    "train",
]
