from . import diagnostics as diagnostics
from . import functional as functional
from . import lower_bounds as lower_bounds
from . import paper as paper
from .advice import Advice as Advice
from .advice import Trust as Trust
from .advice import TrustedAdvice as TrustedAdvice
from .codes import Basis as Basis
from .codes import Outcome as Outcome
from .codes import Violation as Violation
from .errors import ConvergenceWarning as ConvergenceWarning
from .errors import GaussAdvWarning as GaussAdvWarning
from .errors import ModelMismatchWarning as ModelMismatchWarning
from .errors import SampleCountError as SampleCountError
from .estimate import Estimate as Estimate
from .gaussians.low_rank import LowRank as LowRank
from .learning.learner import Learner as Learner
from .learning.schedule import advice_free_samples as advice_free_samples
from .modules import TestAndOptimize as TestAndOptimize
from .modules import TestAndOptimizeCovariance as TestAndOptimizeCovariance
from .modules import TestAndOptimizeMean as TestAndOptimizeMean
from .moments import Moments as Moments
from .planner import Plan as Plan
from .planner import plan as plan

__version__: str
